---
- name: Prepare
  ansible.builtin.import_tasks: prepare.yml

- name: Check that there is a node to upgrade
  ansible.builtin.assert:
    that: edgenode_current.stat.exists
    fail_msg: Nothing is installed here yet. Run site.yml.
    quiet: true

- name: Change the release
  when: edgenode_current.stat.lnk_target != edgenode_release_folder
  block:
    - name: Install the new release beside the old
      ansible.builtin.include_tasks: release.yml

    - name: Create the backup folder
      ansible.builtin.file:
        path: "{{ edgenode_backup_folder }}"
        state: directory
        owner: "{{ edgenode_instance }}"
        group: "{{ edgenode_instance }}"
        mode: "0700"

    - name: Copy the backup's passphrase
      ansible.builtin.copy:
        content: "{{ edgenode_backup_passphrase }}"
        dest: "{{ edgenode_home }}/backup-passphrase"
        group: "{{ edgenode_instance }}"
        mode: "0640"
      no_log: true
      diff: false

    - name: Copy the script that switches releases
      ansible.builtin.template:
        src: switch.sh.j2
        dest: "{{ edgenode_home }}/switch"
        mode: "0700"

    - name: Switch the national hubs
      ansible.builtin.import_tasks: switch.yml
      when: edgenode_role == 'national'

    - name: Switch the regional hubs
      ansible.builtin.import_tasks: switch.yml
      when: edgenode_role == 'regional'

    - name: Switch the other sites
      ansible.builtin.import_tasks: switch.yml
      when: edgenode_role not in ['national', 'regional']

- name: Run it
  ansible.builtin.import_tasks: service.yml

- name: Check its health
  ansible.builtin.import_tasks: health.yml
