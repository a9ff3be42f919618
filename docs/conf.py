import os
import tempfile
from importlib.metadata import version as installed_version

from sphinx_astropy.conf.v1 import *  # noqa: F403

project = "astro_ptgrefine"
author = "The astro_ptgrefine developers"
copyright = f"2026, {author}"
version = release = installed_version(project)

html_title = f"{project} {release}"
html_theme_options = {"logotext1": "astro_", "logotext2": "ptgrefine", "logotext3": ""}
plot_include_source = True
plot_html_show_source_link = plot_html_show_formats = False
plot_formats = ["png"]
_scratch = tempfile.TemporaryDirectory()
plot_working_directory = _scratch.name  # the examples write files

# Links into other projects' docs need the network, so only a published build has them.
if not os.environ.get("PTGREFINE_LINK_DOCS"):
    intersphinx_mapping = {}
    extensions = [name for name in extensions if "intersphinx_toggle" not in name]  # noqa: F405
