"""Scanning an Arrow dataset in little memory, with the checksums of Parquet's pages verified."""

from collections.abc import Iterator
from typing import Any

import pyarrow.dataset as ds

# Without threads, since those read ahead without bound when the consumer is slower.
_IN_STEP = {"batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}


def batches(dataset: Any, columns: list[str], rows: int) -> Iterator[Any]:
    """Arrow takes options for one format at a time, so a union is scanned member by member."""
    for member in _members(dataset):
        yield from _scanner(dataset, member, columns, rows).to_batches()


def _members(dataset: Any) -> list[Any]:
    if not isinstance(dataset, ds.UnionDataset):
        return [dataset]
    return [member for child in dataset.children for member in _members(child)]


def _scanner(whole: Any, member: Any, columns: list[str], rows: int) -> Any:
    settings = {"columns": columns, "batch_size": rows, **_IN_STEP}
    if isinstance(getattr(member, "format", None), ds.ParquetFileFormat):
        settings["fragment_scan_options"] = _verifying(member.format.default_fragment_scan_options)
    if member is not whole:
        member = ds.UnionDataset(whole.schema, [member])
        # What `whole.filter(...)` has asked for, which Arrow shows in no other way.
        settings["filter"] = whole._scan_options.get("filter")  # noqa: SLF001
    return member.scanner(**settings)


def _verifying(own: Any) -> Any:
    """The dataset's own limits and buffers, except that no file is held whole."""
    names = "use_buffered_stream buffer_size thrift_string_size_limit thrift_container_size_limit"
    kept = {name: getattr(own, name) for name in names.split()}
    return ds.ParquetFragmentScanOptions(**kept, pre_buffer=False, page_checksum_verification=True)
