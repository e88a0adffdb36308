"""Reading Parquet files."""

import io

import pandas as pd

from netsurv_sk._files.source import BYTES_PER_CELL, Source, check_size, require


def read_parquet(source: Source, limit: int) -> pd.DataFrame:
    """Return the file's rows, unless they would take over `limit` bytes."""
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet files")
    file = parquet.ParquetFile(io.BytesIO(source.data))
    metadata = file.metadata
    stated_size = sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
    check_size(max(stated_size, BYTES_PER_CELL * metadata.num_rows * metadata.num_columns), limit)
    return _with_index_as_columns(file.read().to_pandas(date_as_object=False))


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep an index that pandas stored as ordinary columns, if it has a name."""
    if not any(frame.index.names):
        return frame.reset_index(drop=True)
    for name in set(frame.index.names) & set(frame.columns):
        if frame.index.get_level_values(name).equals(pd.Index(frame[name])):
            frame = frame.drop(columns=name)
        else:
            frame.index.names = [f"{n}_index" if n == name else n for n in frame.index.names]
    return frame.reset_index()
