---
# Installs the wheelhouse's release beside any other. After an interruption it goes on from the last wheel.
- name: Copy the wheels
  ansible.builtin.copy:
    src: "{{ item }}"
    dest: "{{ edgenode_home }}/wheels/"
    mode: "0644"
    directory_mode: "0755"
  loop: "{{ edgenode_wheels if edgenode_offline | bool else [edgenode_release.edgenode, edgenode_release.pip] }}"
  loop_control:
    label: "{{ item | basename }}"

- name: Pin the dependencies to the wheelhouse's versions
  ansible.builtin.copy:
    content: "{{ edgenode_release.pins }}"
    dest: "{{ edgenode_home }}/wheels/pins.txt"
    mode: "0644"

# pip runs from its own wheel, so a site needs no package but Python. edgenode is always named by its file:
# in an index, that name may be a stranger's.
- name: Install the release
  ansible.builtin.shell:
    chdir: "{{ edgenode_home }}/wheels"
    creates: "{{ edgenode_release_folder }}/installed"
    cmd: |
      set -e
      umask 022
      release={{ edgenode_release_folder | quote }}
      {{ edgenode_python | quote }} -m venv --clear --without-pip "$release"
      "$release/bin/python" {{ edgenode_release.pip | basename | quote }}/pip install --quiet --no-cache-dir \
        --disable-pip-version-check --constraint pins.txt --find-links . \
        {{ '--no-index' if edgenode_offline | bool else '' }} {{ wheel | quote }}
      "$release/bin/edgenode" --version
      sync --file-system "$release"
      touch "$release/installed"
  vars:
    wheel: "./{{ edgenode_release.edgenode | basename }}{{ '[%s]' % edgenode_extras | join(',') if edgenode_extras else '' }}"
