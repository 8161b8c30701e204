site_name: hybridjax
site_description: Mechanical systems that collide, stick, slip and switch, in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Models:
      - modelling.md
      - rotations.md
      - contacts.md
      - switches.md
      - friction.md
      - robots.md
  - Simulation:
      - methods.md
      - time-stepping.md
      - gradients.md
      - statuses.md
      - plotting.md
  - Analysis:
      - orbits.md
      - bifurcations.md
      - control.md
      - contact-implicit.md
      - shooting.md
      - tracking.md
      - sweeps.md
  - Gallery:
      - gallery.md
  - Reference:
      - api.md
      - file-formats.md
      - performance.md
      - mathematics.md
      - papers.md
      - layout.md
      - kernels.md

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  anchors: warn

hooks: [docs/exports.py, docs/gallery.py, docs/typeset.py]

markdown_extensions:
  - admonition
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
