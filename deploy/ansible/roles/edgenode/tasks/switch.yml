---
# Async, so that a link that dies cannot leave a site between stopping and starting.
- name: Back up, and switch releases
  ansible.builtin.command: "{{ edgenode_home }}/switch {{ edgenode_release_folder }}"
  async: 604800
  poll: 10
  changed_when: true
