---
- name: Back up and upgrade every site, hubs first
  hosts: edgenode
  become: true
  gather_facts: false
  tasks:
    - name: Upgrade
      ansible.builtin.import_role:
        name: edgenode
        tasks_from: upgrade
