---
# docs/deployment.md describes each of these.
edgenode_role: ""
edgenode_parents: {}
edgenode_address: ""
edgenode_projects: {}
edgenode_listen: "0.0.0.0"
edgenode_settings: {}

edgenode_couchdb: ""
edgenode_couchdb_repository: https://apache.jfrog.io/artifactory/couchdb-deb/
edgenode_couchdb_key: https://couchdb.apache.org/repo/keys.asc

edgenode_wheelhouse: "{{ playbook_dir }}/../../dist/wheelhouse"
edgenode_offline: false
edgenode_extras: []
edgenode_release_keys: []
edgenode_python: /usr/bin/python3

edgenode_instance: edgenode
edgenode_folder: /var/lib/{{ edgenode_instance }}
edgenode_backup_folder: /var/backups/{{ edgenode_instance }}
edgenode_writable_paths: []

edgenode_secrets: "{{ inventory_dir }}/secrets"
edgenode_replace: ""
