site_name: qenv
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
validation: { omitted_files: warn, anchors: warn, unrecognized_links: warn }

theme:
  name: material
  font: false  # The site must work with no network.
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true

nav:
  - Home: index.md
  - Start: [tutorial.md, primer.md, scenarios.md]
  - Environments:
      - environments/common.md
      - environments/eager-tolerant.md
      - environments/polling.md
      - environments/multiclass.md
      - environments/network.md
      - environments/losses.md
  - Guides:
      - guides/your-own-agent.md
      - guides/your-own-system.md
      - guides/job-logs.md
      - guides/trade-offs.md
      - guides/studies.md
      - guides/decision-process.md
  - Methods: [scoring.md, exact-method.md, agents.md, npg.md, other-agents.md]
  - Measurements: [results.md, speed.md]
  - Theory:
      - theory/eager-tolerant.md
      - theory/polling.md
      - theory/multiclass.md
      - theory/network.md
      - corrections.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/files.md
      - reference/results.md
      - architecture.md
