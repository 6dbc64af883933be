"""The facts that earlier releases copied from the file of places into each check-in.

They become the catalogue's first version, so that a place which has left the file since is known
to have been in it.
"""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.store.layout import Store
from pipelines.store.ledger import list_dumps
from pipelines.store.places import FACTS


def copied_facts(store: Store) -> pa.Table:
    """The columns `FACTS` of the places that have any such fact, each as it was last copied."""
    pieces = []
    for dump in list_dumps(store):
        if dump.status == "accepted" and (copied := dump.facts_from_places):
            with (store.checkins / f"{dump.id}.parquet").reading() as path:
                for batch in pq.ParquetFile(path).iter_batches(columns=["poi_id", *copied]):
                    rows = pa.table(batch).to_pandas().drop_duplicates("poi_id")
                    rows = rows.set_index("poi_id").dropna(how="all")
                    pieces.append(rows)
    if not any(map(len, pieces)):
        return FACTS.empty_table()
    rows = pd.concat(pieces).groupby("poi_id").last().reset_index()
    rows = rows.assign(is_closed=False, in_file=True)
    rows = rows.assign(**{name: None for name in FACTS.names if name not in rows})
    return pa.Table.from_pandas(rows, FACTS, preserve_index=False).replace_schema_metadata()
