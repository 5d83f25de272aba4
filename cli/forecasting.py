"""`agis predict`."""

from argparse import Namespace

from agis.errors import InputError
from agis.forecast.prediction import COLUMNS, predicted_tables
from agis.formats.matching.notice import Notice
from agis.formats.writing import check_destination, write_table

from .notices import show_notice
from .terminal import say


def predict(arguments: Namespace) -> None:
    output = arguments.output
    summary = arguments.summary or output.with_stem(f"{output.stem}_sources")
    for path in (output, summary):
        check_destination(path, inputs=[each for each in (arguments.file, arguments.orbit, arguments.gaps) if each])
    if summary.resolve() == output.resolve():
        raise InputError("--output and --summary must be two files.")
    notice = Notice(arguments.columns, known=COLUMNS)
    transits, sources = predicted_tables(
        arguments.file, arguments.start, arguments.end, arguments.orbit, arguments.gaps, arguments.release, notice
    )
    show_notice(notice)
    write_table(transits, output)
    write_table(sources, summary)
    say(
        f"Wrote {transits.num_rows:,} transits to {output}, and the forecast for {sources.num_rows:,} "
        f"{'source' if sources.num_rows == 1 else 'sources'} to {summary}."
    )
