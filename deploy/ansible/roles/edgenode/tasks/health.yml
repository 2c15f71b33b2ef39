---
- name: Ask /healthz
  ansible.builtin.uri:
    url: "{{ edgenode_all_settings | edgenode_health_url }}"
    # The site asks itself, and its certificate is its own.
    validate_certs: false
    use_proxy: false
  register: edgenode_healthz
  until: edgenode_healthz.status | default(0) == 200
  retries: 5
  delay: 3

- name: Run the doctor
  ansible.builtin.command: "{{ edgenode_command }} doctor --json"
  register: edgenode_doctor
  changed_when: false
  failed_when: not edgenode_doctor.stdout.startswith('[')

- name: Report the site's health
  ansible.builtin.assert:
    that: problems | length == 0
    fail_msg: "{{ problems }}"
    success_msg: "{{ ['Healthy.'] + warnings | map(attribute='check') | zip(warnings | map(attribute='words')) | map('join', ': ') }}"
  vars:
    findings: "{{ edgenode_doctor.stdout | from_json }}"
    warnings: "{{ findings | selectattr('verdict', 'eq', 'warning') }}"
    failures: "{{ findings | selectattr('verdict', 'eq', 'failed') }}"
    problems: >-
      {{ edgenode_link_problems | default([])
         + failures | map(attribute='check') | zip(failures | map(attribute='words')) | map('join', ': ')
         + ([] if ('couchdb' in findings | map(attribute='check')) == (edgenode_couchdb != '')
            else ['The node is on another back end than edgenode_couchdb says. Run `edgenode migrate` there.']) }}
