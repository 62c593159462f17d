site_name: jaxbeam
site_description: A differentiable beam and frame solver in JAX
strict: true
use_directory_urls: false # so that the site can be read from a folder
exclude_docs: |
  /site.py
  __pycache__
hooks: [docs/site.py]
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: { show_root_heading: true, show_root_full_path: false, show_source: false, show_bases: false, inherited_members: true, separate_signature: true, docstring_section_style: list, filters: ["!^_"] }
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Learn: [tutorial.md, features.md, conventions.md, examples/index.md]
  - Describe a frame: [models.md, loads.md, members.md, links.md, space.md, files.md]
  - Analyse it:
      [elastic.md, large_displacement.md, rods.md, paths.md, dynamics.md, collapse.md, space_collapse.md, pushover.md, stability.md]
  - Use the results: [results.md, stresses.md, presenting.md, command.md]
  - Many designs: [sweeps.md, design.md, running.md]
  - Methods and evidence: [direct_stiffness.md, transfer.md, verification.md, performance.md, references.md]
  - Look up: [api.md, reference.md, glossary.md, architecture.md]
