# The manual as a site: `mkdocs serve` shows it, and `mkdocs build` writes it to site/.
site_name: isindy-jax
site_description: Find the differential equations behind noisy time series, in JAX.
# Pages are files, so the built site also opens straight from a disk.
use_directory_urls: false

nav:
  - Home: index.md
  - Guide:
      - command-line.md
      - files.md
      - discovery.md
      - results.md
      - data.md
      - calibration.md
      - pysindy.md
      - libraries.md
      - methods.md
      - parameters.md
      - hidden-states.md
      - fields.md
      - maps.md
  - Studies:
      - sweeps.md
      - noise.md
      - experiments.md
      - comparing.md
      - devices.md
      - gradients.md
      - Compiling and the cache: compiling.md
  - Notebooks:
      - notebooks/first-fit.md
      - notebooks/discovery.md
      - notebooks/paper.md
      - notebooks/noise-study.md
      - notebooks/messy-data.md
      - notebooks/gradients.md
  - Background:
      - mathematics-likelihood.md
      - mathematics-discovery.md
      - mathematics-fields.md
      - mathematics-isindy.md
      - paper.md
      - benchmarks.md
  - Reference:
      - api.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: |
  *.py
  __pycache__/

hooks:
  - docs/theme/hooks.py

watch: [README.md, notebooks, isindy_jax]

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light }

extra_css:
  - https://cdn.jsdelivr.net/npm/katex@0.19.1/dist/katex.min.css
  - theme/manual.css
extra_javascript:
  - https://cdn.jsdelivr.net/npm/katex@0.19.1/dist/katex.min.js
  - theme/maths.js

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/theme/docstrings.py]
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true
