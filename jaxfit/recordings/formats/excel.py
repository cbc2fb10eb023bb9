"""Excel workbooks. Each sheet with numbers in it is a series."""

import csv
import io
import zipfile
from pathlib import Path

from jaxfit.errors import InputError, import_extra
from jaxfit.recordings.channels import Series
from jaxfit.recordings.formats.tables import to_series
from jaxfit.recordings.formats.text import parse_table
from jaxfit.recordings.options import Options

# Parsing XML is slow, so the limit is lower than for other formats: about five million cells.
MAX_UNPACKED_BYTES = 256 * 1024**2


def read(path: Path, options: Options) -> list[Series]:
    openpyxl = import_extra("openpyxl", "formats", "Reading Excel files")
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"It unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB for a "
                "workbook. Save the sheet as CSV."
            )
    found, failures = [], []
    # An open file, because openpyxl goes by the suffix of a path.
    with path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            # Some programs record the wrong extent, which would cut the sheet short.
            sheet.reset_dimensions()
            text, rows_with_numbers = io.StringIO(), 0
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            for row in sheet.iter_rows(values_only=True):
                writer.writerow(" ".join(c.split()) if isinstance(c, str) else c for c in row)
                rows_with_numbers += any(str(cell).lstrip("-")[:1].isdigit() for cell in row)
            if rows_with_numbers < 2:
                continue
            try:
                found.append(_to_series(text.getvalue(), sheet.title, options))
            except InputError as error:
                failures.append(f"Sheet {sheet.title!r}: {error}")
    # A sheet of notes has a few numbers too, but no column that is named as a signal.
    labelled = [each for each in found if any(channel.quantity for channel in each.channels)]
    if failures and not labelled:
        raise InputError(failures[0])
    for series in labelled:
        series.warnings += [f"Not read: {failure}" for failure in failures]
    return labelled or found


def _to_series(text: str, name: str, options: Options) -> Series:
    notes: list[str] = []
    series = to_series(parse_table(text, notes, ["\t"]), options, name)
    series.warnings += notes
    return series
