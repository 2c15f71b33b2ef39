site_name: edgenode
site_dir: dist/manual
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  *.pyc
hooks: [docs/hooks.py]
theme:
  name: material
  # Readers may be offline, so nothing is loaded from another host.
  font: false
  features: [navigation.sections, search.highlight]
plugins: [search]
markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
nav:
  - index.md
  - Guides: [clinic.md, radiologist.md, research.md, console.md, cases.md, search.md, reports.md, exports.md]
  - Operations:
      - deployment.md
      - dicom.md
      - record-systems.md
      - links.md
      - network-changes.md
      - slow-links.md
      - operations.md
      - backup.md
      - corrections.md
      - verification.md
      - couchdb.md
      - threat-model.md
  - Reference:
      - commands.md
      - configuration.md
      - python-api.md
      - conformance.md
      - dicomweb.md
      - deidentification.md
      - figures.md
      - glossary.md
  - Internals: [architecture.md, sync-protocol.md, sync-objects.md, formats.md]
