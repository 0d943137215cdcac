site_name: hmcjax
site_description: Find the nuclear spins around a spin defect from its coherence trace.
use_directory_urls: false # so that the built site opens from a disk
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Install: index.md
  - Tutorial: tutorial.md
  - How to:
      - input-files.md
      - settings.md
      - results.md
      - trust.md
      - design.md
      - runs.md
      - extending.md
  - Background:
      - method.md
      - accuracy.md
      - performance.md
      - paper-claims.md
  - Look up:
      - glossary.md
      - api.md
      - metrics.md
      - architecture.md

theme:
  name: material
  font: false # fetch nothing from the network
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode # headings have τ

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_hooks.py:Docstrings]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            heading_level: 3
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
