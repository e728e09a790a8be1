site_name: slgm-cvx
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
theme: { name: readthedocs, highlightjs: false, navigation_depth: 2 }
extra_css: [site.css]
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            separate_signature: true
nav:
  - index.md
  - Tutorials: [tutorial-driver.md, tutorial-study.md, tutorial-solver.md]
  - Tasks: [analyse.md, compare.md, solve.md, verify.md, prototype.md]
  - Look up: [command.md, reading.md, formats.md, glossary.md, reference.md]
  - How it works: [preparation.md, fit.md, method.md, architecture.md]
  - Evidence: [paper.md, recovery.md, performance.md, bibliography.md]
