"""Execute the notebooks. One fails if it raises an error or writes to standard error, as a warning does."""

import argparse
import base64
import io
import os
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

HERE = Path(__file__).parent


def smaller(png: str) -> str:
    """The same figure with a palette, at about a third of the size."""
    image, out = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(255, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(out, "png", optimize=True)
    return base64.b64encode(out.getvalue()).decode()


def says_compiling(output: nbformat.NotebookNode) -> bool:
    """That notice depends on the cache, so it is neither a failure nor worth storing."""
    return output.get("name") == "stderr" and re.fullmatch(r"ssm: compiling .*\n", output.text) is not None


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute(cwd=str(HERE))
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        cell.outputs = [output for output in cell.outputs if not says_compiling(output)]
        for output in cell.outputs:
            if output.get("name") == "stderr":
                raise SystemExit(f"{path.name} wrote to standard error:\n{output.text}")
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = smaller(output.data["image/png"])
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(HERE.glob("*.ipynb")), help="by default all")
    parser.add_argument("--write", action="store_true", help="store the new outputs")
    options = parser.parse_args()
    os.environ["TQDM_DISABLE"] = "1"
    os.environ.pop("MPLBACKEND", None)
    import matplotlib.font_manager  # noqa: F401  Builds the font cache here, where its notice does no harm.

    for path in options.paths:
        print(path.name, flush=True)
        notebook = execute(path)
        if options.write:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
