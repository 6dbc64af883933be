"""What a person sees of the pages and the forms, in a real Airflow and a browser of 1280 px."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from itertools import combinations
from types import SimpleNamespace

import pandas as pd
import pytest
from playwright.sync_api import expect

from infra.components import answers, free_ports, serving
from infra.environment import airflow
from pipelines.errors import UserError
from pipelines.runner import run_stage
from pipelines.stages.checks import SuiteRunner
from pipelines.stages.report.stage import write_pages
from pipelines.store.erasures import Erasures
from pipelines.store.layout import Run
from pipelines.store.scorecard import read_scorecard, update_scorecard
from pipelines.store.summaries import ValidateSummary
from pipelines.tasks.form import DagRun, settings_from
from pipelines.tasks.requests import forget
from tests.browser import chromium, needs_chromium
from tests.made import ROOT, copy_of, settings_for

pytestmark = [needs_chromium, pytest.mark.stack]
ADD_RUNS = """
import json, sys
from airflow.models import DagRun
from airflow.utils.session import create_session
with create_session() as session:
    for dag_id, run_id, state, conf in json.loads(sys.argv[1]):
        session.add(DagRun(dag_id, run_id, run_type="manual", state=state, conf=conf))
"""
NIGHTLY, FORGET = "nextpoi_nightly", "nextpoi_forget"
REQUESTS = {"erased": ["user-0000x"], "nobody": ["user-0000y"], "two": ["user-00001, user-00002"]}


def rewrite(folder, change):
    for file in folder.path.rglob("part-*.parquet"):
        change(pd.read_parquet(file)).to_parquet(file, index=False)


def add_odd_runs(night, settings):
    """`user-0000x` is forgotten beside `user-0000x9`. One run has failed, and one is at work."""
    names = {"user-00008": "user-0000x", "user-00009": "user-0000x9"}
    rewrite(night.prepared / "users", lambda rows: rows.replace({"user_id": names}))
    rewrite(
        night.prepared / "pois", lambda rows: rows.replace({"name": {rows["name"][0]: "Ñandú"}})
    )
    figures = {"next": (500, 1.05), "discover": (10, 3), "by_time": (500, 1.2), "after": (500, 0.8)}
    rows = [
        replace(row, cases=figures[row.table][0], ratio=figures[row.table][1], margin=0.11)
        for row in read_scorecard(night.store)
    ]
    update_scorecard(night.store, rows)
    write_pages(night)

    errors = {}
    for name, users in REQUESTS.items():
        try:
            forget(DagRun(name, {"users": users, "dry_run": False}))
        except UserError as error:
            errors[name] = str(error)

    early = {key: night.summary[key] for key in ("format", "started", "ingest", "prepare")}
    for name in ("running", "killed"):
        Run(night.store, name).save({**early, "run_id": name, "status": "running"})
    broken = copy_of(night, "broken")
    (broken.folder / "recommendations.html").delete()
    checks = SuiteRunner(settings, broken)
    figures = night.summary["validate"]["figures"] | {"hours_since_newest": 116_452}
    checks.run("profile", pd.DataFrame([figures], dtype=float))
    validated = checks.conclude(ValidateSummary(figures=figures)).to_dict()
    failed = {"validate": validated, "train": {"error": "MLflow is down."}, "status": "failed"}
    broken.save({**early, "run_id": "broken", **failed})
    run_stage("report", settings, broken)
    return errors


@pytest.fixture(scope="module")
def site(finished_store, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    shutil.copytree(finished_store[0], folder, dirs_exist_ok=True)
    night = Run.open(settings_for(folder), finished_store[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NEXTPOI_STORE", night.store.root.url)
        errors = add_odd_runs(night, settings_for(folder))

    (port,) = free_ports(1)
    url = f"http://127.0.0.1:{port}"
    (folder / "logins.json").write_text('{"admin": "a-login"}')
    variables = os.environ | {
        "AIRFLOW_HOME": str(folder / "airflow"),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "dags"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(folder / "logins.json"),
        "NEXTPOI_STORE": night.store.root.url,
        "NEXTPOI_PUBLISH": f"{folder}/for-the-app",
        "NEXTPOI_MODEL__NAME": "lstm-head",
    }
    states = {night.id: "success", "running": "running", "killed": "failed", "broken": "failed"}
    runs = [(NIGHTLY, name, state, {}) for name, state in states.items()]
    runs += [
        (FORGET, name, "failed" if name in errors else "success", {"users": ids, "dry_run": False})
        for name, ids in REQUESTS.items()
    ]
    for command in (
        [airflow(), "db", "migrate"],
        [airflow(), "dags", "reserialize"],
        [sys.executable, "-c", ADD_RUNS, json.dumps(runs)],
    ):
        subprocess.run(command, env=variables, check=True)

    server = [airflow(), "api-server", "--host=127.0.0.1", f"--port={port}"]
    with serving(server, folder / "api.log", env=variables) as api, chromium() as browser:
        api.wait_until(lambda: answers(f"{url}/api/v2/monitor/health"))
        context = browser.new_context(viewport={"width": 1280, "height": 900}, locale="en-US")
        expect.set_options(timeout=60_000)
        page = context.new_page()
        page.goto(url)
        page.fill("input[name=username]", "admin")
        page.fill("input[name=password]", "a-login")
        page.click("button[type=submit]")
        expect(page.get_by_role("link", name="Dags").first).to_be_visible()
        page.close()
        yield SimpleNamespace(url=url, context=context, night=night, errors=errors)


@pytest.fixture
def page(site):
    with site.context.new_page() as page:
        yield page


@pytest.fixture
def tab(site, page):
    def open_tab(name="recommendations", run=site.night.id, dag=NIGHTLY):
        page.goto(f"{site.url}/dags/{dag}/runs/{run}/plugin/nextpoi-{name}")
        return page.frame_locator("iframe")

    return open_tab


def look_up(frame, text):
    expect(frame.locator("#matches button, #matches span").first).to_be_visible()
    frame.locator("#query").fill(text)
    frame.locator("#query").press("Enter")


def test_the_page_begins_by_saying_whether_each_table_beats_counting(tab):
    frame = tab()
    expect(frame.locator("h2").first).to_have_text("Is it better than counting?")
    expect(frame.locator(".answers b")).to_have_text(
        [
            "Too close to tell: between -6% and +16%.",
            "Too few to tell.",
            "Yes, by 20% (between +9% and +31%).",
            "No, it is 20% behind (between -31% and -9%).",
        ]
    )
    expect(frame.locator(".answers b").last).to_be_in_viewport()
    expect(frame.locator(".verdict.passed")).to_have_count(0)
    expect(frame.get_by_text("against what people did next")).to_have_count(0)
    expect(frame.locator(".charts img")).to_have_count(3)
    expect(frame.locator(".charts img[alt*=discover]")).to_have_count(0)
    frame.get_by_text("By kind of user").click()
    overflows = "all => all.filter(each => each.scrollWidth > each.clientWidth).length"
    assert frame.locator("html, .scrolls").evaluate_all(overflows) == 0
    lines = "all => Math.max(...all.map(each => each.getClientRects().length))"
    assert frame.locator("td code").evaluate_all(lines) == 1


def test_a_forgotten_user_is_not_found_and_nobody_else_is_opened(tab):
    frame = tab()
    expect(frame.locator("#subject")).to_contain_text("User")
    look_up(frame, "user-0000x")
    expect(frame.locator("#matches")).to_contain_text("No user in this run has this id")
    expect(frame.locator("#matches button")).to_have_text(["User user-0000x9"])
    expect(frame.locator("#subject")).to_be_empty()
    expect(frame.locator("#rows")).to_be_hidden()


def test_an_erasure_shows_its_receipt_and_fails_if_it_erased_nobody(site, tab):
    for name in ("quality", "recommendations"):
        verdict = tab(name, "erased", FORGET).locator(".verdict.passed")
        expect(verdict).to_contain_text("1 user was named, who had check-ins in the store.")
    expect(tab("quality", "nobody", FORGET).locator(".verdict.failed")).to_contain_text("NOBODY")
    expect(tab("quality", "two", FORGET).locator("h1")).to_have_text("The run failed")
    assert list(site.errors) == ["nobody", "two"] and "one to a line" in site.errors["two"]
    assert REQUESTS["two"][0] not in Erasures.read(site.night.store.root)


def test_a_tab_with_no_page_says_why_and_leads_to_the_cause(site, tab):
    expect(tab("quality", "running").locator("body")).to_contain_text(
        re.compile("Still running.*It is at validate", re.S)
    )
    link = tab("quality", "killed").get_by_role("link", name="See the task's log")
    assert link.evaluate("a => a.href") == f"{site.url}/dags/{NIGHTLY}/runs/killed/tasks/validate"

    frame = tab("recommendations", "broken")
    expect(frame.locator(".verdict")).to_contain_text("It stopped at train")
    frame.get_by_role("link", name="See the cause").click()
    expect(frame.get_by_text("MLflow is down.")).to_be_visible()
    expect(frame.get_by_text("is 13 years old (the limit is 48 hours)").first).to_be_visible()

    frame.get_by_role("link", name="Data Docs").click()
    first = frame.locator("tr").nth(1)
    expect(first).to_contain_text("The newest check-in is at most 48 hours old")
    first.get_by_role("link", name="profile").click()
    expect(frame.get_by_text("116452").or_(frame.get_by_text("116,452")).first).to_be_visible()
    frame.get_by_role("link", name="Data quality").click()
    expect(frame.locator("h1")).to_have_text("Data quality")


def test_a_search_says_how_many_it_has_and_needs_no_accents(site, tab):
    places = pd.read_parquet((site.night.prepared / "pois").url)
    total = places["category"].tolist().count("Restaurant")
    frame = tab()
    look_up(frame, "restaurant")
    expect(frame.locator("#matches")).to_contain_text(f"6 of {total}:")
    frame.get_by_role("button", name="Show more").click()
    expect(frame.locator("#matches button")).to_have_count(total)
    look_up(frame, "Nandu")
    expect(frame.locator("#subject")).to_contain_text("Ñandú")


def test_a_history_that_is_cut_short_says_so(site, page):
    run = f"{site.url}/nextpoi/{NIGHTLY}/{site.night.id}"
    page.goto(f"{run}/recommendations.html#user=user-00007&tab=history&most=5")
    said = page.get_by_text(re.compile(r"The latest 5 of \d+ check-ins"))
    total = int(re.findall(r"\d+", said.inner_text())[1])
    page.get_by_role("button", name="Show all").click()
    expect(page.locator("#rows tr")).to_have_count(1 + total)


def test_the_view_keeps_its_user_and_outlasts_back_and_reload(tab, page):
    frame = tab()
    subject, chosen = frame.locator("#subject"), frame.locator("[aria-selected=true]")
    look_up(frame, "user-00007")
    expect(subject).to_contain_text("user-00007")
    frame.get_by_role("tab", name="discover").click()
    expect(chosen).to_have_text("discover")
    name = frame.locator("#rows button .text").first.inner_text()
    frame.locator("#rows button").first.click()
    expect(subject).to_contain_text(re.compile(f"User user-00007 . {name}"))
    page.evaluate("history.back()")
    expect(chosen).to_have_text("discover")
    page.reload()
    expect(subject).to_contain_text("User user-00007 (")
    expect(chosen).to_have_text("discover")


def test_no_marker_hides_another_and_the_wheel_scrolls_the_page(tab, page):
    frame = tab()
    markers = frame.locator("#map .listed")
    expect(markers.nth(19)).to_be_attached()
    corners = "all => all.map(each => each.getBoundingClientRect()).map(box => [box.x, box.y])"
    spots = [complex(*corner) for corner in markers.evaluate_all(corners)]
    assert min(abs(a - b) for a, b in combinations(spots, 2)) >= 22

    scale = frame.locator(".leaflet-control-scale").inner_html()
    frame.locator("#map").hover()
    (inner,) = page.main_frame.child_frames
    before = inner.evaluate("scrollY")
    page.mouse.wheel(0, 200)
    inner.wait_for_function("before => scrollY > before", arg=before)
    assert frame.locator(".leaflet-control-scale").inner_html() == scale


@pytest.mark.parametrize(("theme", "colour"), [("dark", "20, 23, 28"), ("light", "255, 255, 255")])
def test_the_pages_follow_airflows_theme(tab, page, theme, colour):
    page.emulate_media(color_scheme="null")  # An emulated scheme would hold in every frame.
    page.add_init_script(f"localStorage.setItem('theme', '{theme}')")
    for name in ("quality", "recommendations"):
        expect(tab(name).locator("body")).to_have_css("background-color", f"rgb({colour})")


def test_the_forms_give_the_deployments_values_and_warn_of_erasing(site, page):
    def form(dag):
        page.goto(f"{site.url}/dags/{dag}")
        page.get_by_role("button", name="Trigger").first.click()
        return page.get_by_role("dialog")

    nightly = form(NIGHTLY)
    for words in ("/for-the-app", "lstm-head, as deployed", "A scheduled run takes its own time"):
        expect(nightly.get_by_text(words).first).to_be_visible()
    expect(nightly.get_by_text("null", exact=True).locator("visible=true")).to_have_count(0)
    expect(form(FORGET).get_by_text("Erasing cannot be undone.")).to_be_visible()


def test_the_form_takes_advice_as_the_pages_give_it():
    lines = ["--set ingest.day_first=true --set 'ingest.time_format=%d.%m.%Y %H:%M'"]
    lines += ["[ingest.columns]", "# zone = 1", 'user_id = "Who"']
    ingest = settings_from({"settings": lines}).ingest
    found = ingest.day_first, ingest.time_format, ingest.columns.user_id
    assert found == (True, "%d.%m.%Y %H:%M", "Who")
    for lines in (["--set tracking.uri=x"], ["[tracking]", 'uri = "x"']):
        with pytest.raises(UserError, match="cannot be set from the form"):
            settings_from({"settings": lines})
