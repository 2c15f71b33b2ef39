---
# clinic, regional, national, reader or research.
edgenode_role: ""
# Parents by name, each with any of physicians, filter, project, own_studies, send_filter and via.
edgenode_parents: {}
# Where children reach this node, as HOST:PORT.
edgenode_address: ""
# Research projects by name, with filter, profile and exclude_heads.
edgenode_projects: {}
edgenode_listen: "0.0.0.0"
# As {cache: {max_gb: 200}}. All variables whose names start so are merged, in name order.
edgenode_settings: {}

# An administrator's URL, or "local". It is used at creation only: later, run `edgenode migrate` first.
edgenode_couchdb: ""
# Apache's packages, or a mirror of them.
edgenode_couchdb_repository: https://apache.jfrog.io/artifactory/couchdb-deb/
edgenode_couchdb_key: https://couchdb.apache.org/repo/keys.asc

edgenode_wheelhouse: "{{ playbook_dir }}/../../dist/wheelhouse"
# Copy every wheel, and use no index. Wheels that are already in /opt/edgenode/wheels/ are not sent.
edgenode_offline: false
# Such as [ocr], which a node with projects needs, after `make wheelhouse EXTRAS=[ocr]`.
edgenode_extras: []
# Public keys, for upgrades over the links.
edgenode_release_keys: []
edgenode_python: /usr/bin/python3

# Names the user, unit and folders, for several nodes on one machine.
edgenode_instance: edgenode
edgenode_folder: /var/lib/{{ edgenode_instance }}
edgenode_backup_folder: /var/backups/{{ edgenode_instance }}
# Other folders that the node may write.
edgenode_writable_paths: []

edgenode_secrets: "{{ inventory_dir }}/secrets"
# A revoked site, or one with a new PC, that is to be enrolled again. Pass it with -e.
edgenode_replace: ""
