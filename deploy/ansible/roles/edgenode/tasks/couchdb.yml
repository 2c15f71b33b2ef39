---
- name: Look for CouchDB's package
  ansible.builtin.command: dpkg-query --show --showformat=${db:Status-Status} couchdb
  register: edgenode_couchdb_package
  changed_when: false
  failed_when: edgenode_couchdb_package.rc > 1

- name: Install Apache's package
  when: edgenode_couchdb_package.stdout != 'installed'
  block:
    - name: Find the distribution's release
      ansible.builtin.setup:
        gather_subset: ["!all", "!min", distribution]

    - name: Fetch the repository's key
      ansible.builtin.get_url:
        url: "{{ edgenode_couchdb_key }}"
        dest: /usr/share/keyrings/couchdb.asc
        mode: "0644"

    - name: Add the repository
      ansible.builtin.copy:
        content: >
          deb [signed-by=/usr/share/keyrings/couchdb.asc]
          {{ edgenode_couchdb_repository }} {{ ansible_facts.distribution_release }} main
        dest: /etc/apt/sources.list.d/couchdb.list
        mode: "0644"

    # In standalone mode the package also keeps Erlang's own ports on loopback.
    - name: Answer the package's questions
      ansible.builtin.command:
        cmd: debconf-set-selections
        stdin: |
          couchdb couchdb/mode select standalone
          couchdb couchdb/bindaddress string 127.0.0.1
          couchdb couchdb/cookie string {{ edgenode_couchdb_cookie }}
          couchdb couchdb/adminpass password {{ edgenode_couchdb_password }}
          couchdb couchdb/adminpass_again password {{ edgenode_couchdb_password }}
      changed_when: true
      no_log: true

    - name: Install the package
      ansible.builtin.apt:
        name: couchdb
        update_cache: true

- name: Run CouchDB
  ansible.builtin.systemd_service:
    name: couchdb
    enabled: true
    state: started

- name: Wait for CouchDB
  ansible.builtin.wait_for:
    host: "127.0.0.1"
    port: 5984
    timeout: 120
