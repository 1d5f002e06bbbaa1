"""`--template`: input files, copied for each trial with their placeholders filled in."""

import hashlib
import os
import shutil
from pathlib import Path
from typing import Any

from jaxglobal.base.text import encoding_of
from jaxglobal.cli._placeholders import Placeholders

_LEGACY = "cp1252"  # Taken for an 8-bit file that is not UTF-8.


class Template:
    """A file, or a folder of them."""

    def __init__(self, path: str, placeholders: Placeholders) -> None:
        self.source, self._placeholders = Path(os.path.abspath(path)), placeholders
        if not self.source.exists():
            raise ValueError(f"--template: there is no file {path!r}")
        self._inside = [self.source]
        for folder, folders, files in os.walk(self.source, followlinks=True):
            self._inside += [Path(folder, name) for name in folders + files]
        self._texts = {each: text for each in self._inside if (text := self._text_of(each))}

    def write(self, folder: Path, x: Any) -> None:
        for source in self._inside:
            copy = folder / source.relative_to(self.source.parent)
            if source.is_dir():
                copy.mkdir()
                continue
            if source in self._texts:
                text, codec, errors = self._texts[source]
                try:
                    copy.write_bytes(self._placeholders.fill_text(text, x).encode(codec, errors))
                except UnicodeEncodeError as error:
                    raise ValueError(
                        f"--template: {source.name} is in an 8-bit encoding that may not have "
                        f"{error.object[error.start : error.end]!r}; save it as UTF-8"
                    ) from None
            else:
                shutil.copyfile(source, copy)
            shutil.copymode(source, copy)

    def digest(self) -> bytes:
        whole = hashlib.sha256()
        for path in sorted(filter(Path.is_file, self._inside)):
            whole.update(os.fsencode(path.relative_to(self.source.parent)))
            whole.update(hashlib.sha256(path.read_bytes()).digest())
        return whole.digest()

    def _text_of(self, path: Path) -> tuple[str, str, str] | None:
        """A file's text and how to get its bytes back, unless there is nothing to fill in."""
        data = b"" if path.is_dir() else path.read_bytes()
        encoding = encoding_of(data)
        codec, errors = encoding.codec, "surrogatepass" if encoding.unit > 1 else "surrogateescape"
        try:
            text = data.decode(codec, errors if encoding.unit > 1 or encoding.mark else "strict")
        except UnicodeDecodeError:
            codec, errors = _LEGACY, "surrogateescape"
            text = data.decode(codec, errors)
        is_text = "\0" not in text.rstrip("\0")
        return (text, codec, errors) if is_text and self._placeholders.note_text(text) else None
