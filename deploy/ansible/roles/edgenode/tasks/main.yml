---
- name: Prepare
  ansible.builtin.import_tasks: prepare.yml

# A site that has a release keeps it: only upgrade.yml changes one, since it backs up first.
- name: Install the first release
  when: not edgenode_current.stat.exists
  block:
    - name: Install
      ansible.builtin.include_tasks: release.yml

    - name: Make it the current one
      ansible.builtin.file:
        path: "{{ edgenode_home }}/current"
        src: "{{ edgenode_release_folder }}"
        state: link

- name: Install CouchDB
  ansible.builtin.include_tasks: couchdb.yml
  when: edgenode_couchdb == 'local'

- name: Set up the node
  ansible.builtin.import_tasks: node.yml

- name: Run it
  ansible.builtin.import_tasks: service.yml

- name: List its peers
  ansible.builtin.command: "{{ edgenode_command }} peer list --format json"
  register: edgenode_peers
  changed_when: false

- name: Link it to each parent
  ansible.builtin.include_tasks: link.yml
  loop: "{{ inventory_hostname | edgenode_links(hostvars) }}"
  loop_control:
    loop_var: edgenode_link
    label: "{{ edgenode_link.parent }}"

- name: Say what is left to a person
  ansible.builtin.debug:
    msg: "{{ notes }}"
  vars:
    unlisted: "{{ edgenode_peers.stdout | from_json | edgenode_unlisted_children(inventory_hostname, hostvars) }}"
    running: "{{ edgenode_current.stat.lnk_target | default(edgenode_release_folder) | basename }}"
    notes: >-
      {{ ([unlisted | join(', ') ~ ': linked here, but not by the inventory. `peer revoke` ends a link.']
          if unlisted else [])
         + (['It runs ' ~ running ~ '. upgrade.yml installs ' ~ edgenode_release.name ~ '.']
            if running != edgenode_release.name else []) }}
  when: notes | length > 0

- name: Check its health
  ansible.builtin.import_tasks: health.yml
