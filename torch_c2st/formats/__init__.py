"""How everything is kept. An old form is migrated as it loads, and no other code knows of it."""

from torch_c2st.formats.archive import loading, rebuilt, save
from torch_c2st.formats.files import FilePath, is_pipe, write_whole
from torch_c2st.formats.migrations import add_origin
from torch_c2st.formats.stored import Stored, restored
from torch_c2st.formats.versions import VERSIONS, header, read_answer, upgraded

__all__ = [
    "VERSIONS",
    "FilePath",
    "Stored",
    "add_origin",
    "header",
    "is_pipe",
    "loading",
    "read_answer",
    "rebuilt",
    "restored",
    "save",
    "upgraded",
    "write_whole",
]
