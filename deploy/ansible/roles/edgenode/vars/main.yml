---
edgenode_home: /opt/{{ edgenode_instance }}
edgenode_command: /usr/local/bin/{{ edgenode_instance }}

edgenode_all_settings: >-
  {{ ([{'node': {'listen': edgenode_listen}}]
      + query('vars', *(query('varnames', '^edgenode_settings') | sort))
      + [{'node': {'name': inventory_hostname, 'role': edgenode_role}, 'sync': {'address': edgenode_address}}])
     | combine(recursive=true) }}

edgenode_wheels: "{{ query('fileglob', edgenode_wheelhouse ~ '/*.whl') | sort }}"
edgenode_release: "{{ edgenode_wheels | edgenode_release(edgenode_extras) }}"
edgenode_release_folder: "{{ edgenode_home }}/releases/{{ edgenode_release.name }}"

# Each is drawn when it is first used, and kept on the control machine.
edgenode_secret_of: "{{ edgenode_secrets }}/{{ inventory_hostname }}/%s length=32 chars=ascii_letters,digits"
edgenode_admin_password: "{{ lookup('password', edgenode_secret_of | replace('%s', 'console-admin')) }}"
edgenode_backup_passphrase: "{{ lookup('password', edgenode_secret_of | replace('%s', 'backup')) }}"
edgenode_couchdb_password: >-
  {{ lookup('password', edgenode_secret_of | replace('%s', 'couchdb-admin')) if edgenode_couchdb == 'local' else '' }}
edgenode_couchdb_cookie: "{{ lookup('password', edgenode_secret_of | replace('%s', 'couchdb-cookie')) }}"
edgenode_couchdb_url: >-
  {{ 'http://admin:' ~ edgenode_couchdb_password ~ '@127.0.0.1:5984'
     if edgenode_couchdb == 'local' else edgenode_couchdb }}
