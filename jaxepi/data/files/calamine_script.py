"""A script that takes a workbook on standard input, and writes its sheets as a pickle of {name: rows}.

Calamine is compiled code, and aborts the process when a damaged workbook asks for more memory than there is.
Run apart, it takes only this script with it. Nothing of jaxepi is imported, so that it starts quickly.
"""

import contextlib
import io
import pickle
import sys

_MEMORY_BYTES = 2_000_000_000


def main() -> None:
    from python_calamine import CalamineWorkbook

    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system lets a process set this
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    sheets = {
        name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names
    }
    pickle.dump(sheets, sys.stdout.buffer)


if __name__ == "__main__":
    main()
