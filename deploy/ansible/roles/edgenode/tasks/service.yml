---
- name: Install the unit
  ansible.builtin.template:
    src: edgenode.service.j2
    dest: /etc/systemd/system/{{ edgenode_instance }}.service
    mode: "0644"

# Not a handler, which would be forgotten if the link died between a change and the end of the run.
- name: Restart the node, unless it started with this unit and these settings
  ansible.builtin.shell: |
    set -e
    cd {{ edgenode_home }}
    state=$(sha256sum /etc/systemd/system/{{ edgenode_instance }}.service {{ edgenode_folder | quote }}/edgenode.toml)
    [ "$state" != "$(cat started 2>/dev/null)" ] || exit 0
    systemctl daemon-reload
    if ! systemctl restart {{ edgenode_instance }}; then
      journalctl --unit {{ edgenode_instance }} --lines 20 --no-pager >&2
      exit 1
    fi
    echo "$state" > started
    echo restarted
  register: edgenode_restart
  changed_when: edgenode_restart.stdout != ''

- name: Keep it running, from boot
  ansible.builtin.systemd_service:
    name: "{{ edgenode_instance }}"
    enabled: true
    state: started

- name: Pin the keys that may sign a release
  ansible.builtin.copy:
    content: "{{ edgenode_release_keys | join('\n') }}\n"
    dest: "{{ edgenode_home }}/release-keys"
    mode: "0644"

- name: Install the units that install a signed release
  ansible.builtin.template:
    src: edgenode-upgrade.{{ item }}.j2
    dest: /etc/systemd/system/{{ edgenode_instance }}-upgrade.{{ item }}
    mode: "0644"
  loop: [service, timer]

- name: Look for signed releases, if a key is pinned
  ansible.builtin.systemd_service:
    name: "{{ edgenode_instance }}-upgrade.timer"
    enabled: "{{ edgenode_release_keys | length > 0 }}"
    state: "{{ 'started' if edgenode_release_keys else 'stopped' }}"
    daemon_reload: true
