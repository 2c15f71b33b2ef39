---
# A secret goes in on standard input: Ansible logs a task's environment even under no_log.
- name: Create the node
  ansible.builtin.shell:
    cmd: >-
      EDGENODE_COUCHDB_URL=$(cat) {{ edgenode_command }}
      init --name={{ inventory_hostname | quote }} --role={{ edgenode_role | quote }}
    stdin: "{{ edgenode_couchdb_url }}"
    creates: "{{ edgenode_folder }}/edgenode.toml"
  register: edgenode_init
  failed_when: false
  no_log: true

- name: Say why the node was not created
  ansible.builtin.fail:
    msg: "{{ edgenode_init.stderr | default('`edgenode init` did not run.') }}"
  when: edgenode_init.rc | default(1) != 0

# They may hold a proxy's password.
- name: Copy the settings
  ansible.builtin.copy:
    content: "{{ edgenode_all_settings | to_nice_json }}"
    dest: "{{ edgenode_home }}/settings.json"
    group: "{{ edgenode_instance }}"
    mode: "0640"
  no_log: true
  diff: false

- name: Apply the settings
  ansible.builtin.command: "{{ edgenode_command }} configure {{ edgenode_home }}/settings.json"
  register: edgenode_configured
  changed_when: edgenode_configured.stdout != ''

- name: List the console's accounts
  ansible.builtin.command: "{{ edgenode_command }} user list --format json"
  register: edgenode_users
  changed_when: false

- name: Create the first account
  ansible.builtin.command:
    cmd: "{{ edgenode_command }} user add admin --role admin --password-stdin"
    stdin: "{{ edgenode_admin_password }}"
  when: edgenode_users.stdout | from_json == []
  changed_when: true
  no_log: true

- name: Set up the research projects
  when: edgenode_projects | length > 0
  block:
    - name: Copy the projects' filters
      ansible.builtin.copy:
        content: "{{ (item.value or {}).get('filter', {}) | to_json }}"
        dest: "{{ edgenode_home }}/filters/project-{{ item.key }}"
        mode: "0644"
      loop: "{{ edgenode_projects | dict2items }}"
      loop_control:
        label: "{{ item.key }}"

    - name: List the projects
      ansible.builtin.command: "{{ edgenode_command }} project list --format json"
      register: edgenode_listed_projects
      changed_when: false

    - name: Create or change the projects
      ansible.builtin.command:
        argv: "{{ [edgenode_command, 'project'] + item }}"
      loop: "{{ edgenode_projects | edgenode_project_commands(edgenode_listed_projects.stdout | from_json, edgenode_home) }}"
      changed_when: true
