---
# One play, because Ansible abandons a run once all the hosts of any play are unreachable.
- name: Install, link and check every site
  hosts: edgenode
  become: true
  gather_facts: false
  roles:
    - edgenode
