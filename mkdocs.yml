# The manual as a site: `mkdocs serve`, or `mkdocs build --strict`. It needs the extra `docs`.
site_name: Graduant
hooks: [docs/site_hooks.py]
watch: [README.md]
exclude_docs: |
  *.py
  *.yaml
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 2
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Graduant: index.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/pension-scheme.md
      - guides/life-office.md
      - guides/national-table.md
      - guides/regulator.md
      - notebook.md
  - Data:
      - inputs.md
      - quality.md
      - methods/exposure.md
      - methods/deliveries.md
  - A portfolio:
      - methods/experience.md
      - methods/survival.md
      - methods/graduation.md
      - methods/tests-of-fit.md
      - methods/states.md
  - A population:
      - methods/population.md
      - methods/li-lee.md
      - methods/projection.md
      - methods/shocks.md
      - methods/convergence.md
      - methods/causes.md
  - Table, reserve and capital:
      - methods/basis.md
      - methods/finishing.md
      - methods/life-tables.md
      - methods/valuation.md
      - methods/capital.md
  - Production:
      - report.md
      - operations.md
      - audit.md
      - retention.md
      - upgrading.md
  - Reference:
      - study.md
      - reference/api.md
      - reference/actuarial.md
      - validation.md
      - performance.md
      - architecture.md
