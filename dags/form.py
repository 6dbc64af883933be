"""The trigger form as Airflow's params. `pipelines.tasks.form` defines its fields."""

from airflow.sdk import Param

from pipelines.tasks.form import NOT_FROM_THE_FORM, form_fields, settings_from

__all__ = ["NOT_FROM_THE_FORM", "form", "settings_from"]


def form(*names: str) -> dict[str, Param]:
    """The params for the named fields, and `settings` for any other setting."""
    return {name: Param(**field) for name, field in form_fields(*names).items()}
