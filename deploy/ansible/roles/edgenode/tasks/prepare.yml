---
- name: Check the inventory and the wheelhouse
  ansible.builtin.assert:
    that:
      - problems | length == 0
      - edgenode_release.name | length > 0
    fail_msg: "{{ problems | join(' ') }}"
    quiet: true
  vars:
    problems: "{{ inventory_hostname | edgenode_inventory_problems(hostvars) }}"
  tags: inventory

- name: Check for systemd, and Python 3.11 or later
  ansible.builtin.command:
    argv:
      - "{{ edgenode_python }}"
      - -c
      - |
        import os, sys
        if sys.version_info < (3, 11):
            sys.exit("edgenode needs Python 3.11 or later. Install it, and set edgenode_python.")
        if not os.path.isdir("/run/systemd/system"):
            sys.exit("This machine was not started by systemd, which the service needs.")
  changed_when: false

# Links are several times faster with BBR where packets are lost. Other programs keep the host's default.
- name: Load BBR at each boot
  ansible.builtin.lineinfile:
    path: /etc/modules-load.d/edgenode.conf
    line: tcp_bbr
    create: true
    mode: "0644"
  register: edgenode_bbr

# A container cannot, and the node works without it.
- name: Load BBR now  # noqa: no-handler
  ansible.builtin.command: modprobe tcp_bbr
  when: edgenode_bbr is changed
  changed_when: true
  failed_when: false

- name: Create the node's group
  ansible.builtin.group:
    name: "{{ edgenode_instance }}"
    system: true

- name: Create the node's user
  ansible.builtin.user:
    name: "{{ edgenode_instance }}"
    group: "{{ edgenode_instance }}"
    system: true
    home: "{{ edgenode_folder }}"
    create_home: false
    shell: /usr/sbin/nologin

# The program belongs to root, so that the node cannot change it.
- name: Create the folders
  ansible.builtin.file:
    path: "{{ item.path }}"
    state: directory
    owner: "{{ item.owner }}"
    group: "{{ edgenode_instance }}"
    mode: "{{ item.mode }}"
  loop:
    - {path: "{{ edgenode_home }}", owner: root, mode: "0750"}
    - {path: "{{ edgenode_home }}/filters", owner: root, mode: "0750"}
    - {path: "{{ edgenode_folder }}", owner: "{{ edgenode_instance }}", mode: "0700"}
  loop_control:
    label: "{{ item.path }}"

- name: Install the command
  ansible.builtin.template:
    src: command.sh.j2
    dest: "{{ edgenode_command }}"
    mode: "0755"

- name: Find the current release
  ansible.builtin.stat:
    path: "{{ edgenode_home }}/current"
  register: edgenode_current
