site_name: barycenter-jax
strict: true
exclude_docs: tools/
hooks: [docs/tools/pages.py]
not_in_nav: source/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/tools/examples_as_code.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - migrating.md
  - Guides:
      - searching.md
      - errors.md
      - constraints.md
      - black-boxes.md
      - adapters.md
      - optax.md
      - devices.md
      - applications.md
  - Background:
      - methods.md
      - theory.md
      - benchmarks.md
      - speed.md
  - Look up:
      - reference.md
      - changelog.md
      - contributing.md
