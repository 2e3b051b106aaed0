"""What `mlmf data` shows of a record."""

from mlmf_hpc.errors import some
from mlmf_hpc.formatting import Table, short
from mlmf_hpc.observations.record import Record


def of_record(record: Record) -> list[str | Table]:
    document = record.to_dict()
    span = f"from {document['start']} to {document['end']}" if "start" in document else "without times"
    choices = [
        f"{name.replace('_', ' ')} {' + '.join(value) if isinstance(value, list) else value}"
        for name, value in record.read_as.items()
        if value
    ]
    rows = [
        [
            name,
            c["unit"] or "",
            f"{c['valid']:,}",
            f"{c['missing']:,}",
            *(short(c[k], 7) for k in ("min", "max", "mean")),
        ]
        for name, c in document["columns"].items()
    ]
    headers = ["Column", "Unit", "Valid", "Missing", "Min", "Max", "Mean"]
    return [
        f"{record.path}: {record.rows:,} row{'s' * (record.rows != 1)} {span}",
        "Read with " + ", ".join(choices),
        Table(headers, rows, words=(0, 1)).without_blank_columns(),
        f"Columns of text: {some(record.text_columns, 30)}" if record.text_columns else "",
    ]
