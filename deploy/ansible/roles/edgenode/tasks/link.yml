---
# Trouble with one link is noted and reported at the end, so that this site's own children are still enrolled.
- name: Link to {{ edgenode_link.parent }}
  vars:
    plan: >-
      {{ edgenode_link | edgenode_link_plan(inventory_hostname, edgenode_above.stdout | from_json,
                                            edgenode_peers.stdout | from_json, edgenode_replace) }}
  ignore_unreachable: true
  block:
    - name: List the parent's peers
      ansible.builtin.command: "{{ edgenode_link.command }} peer list --format json"
      delegate_to: "{{ edgenode_link.parent }}"
      register: edgenode_above
      changed_when: false

    - name: Check that the link can be managed
      ansible.builtin.assert:
        that: problem == ''
        fail_msg: "{{ problem }}"
        quiet: true
      vars:
        problem: >-
          {{ 'Ansible cannot reach ' ~ edgenode_link.parent ~ ', so that link was left as it is.'
             if edgenode_above is unreachable else plan.problem }}

    - name: Copy the link's filters
      ansible.builtin.copy:
        content: "{{ item.filter | to_json }}"
        dest: "{{ item.path }}"
        mode: "0644"
      delegate_to: "{{ item.host }}"
      loop: "{{ edgenode_link.files }}"
      loop_control:
        label: "{{ item.path }}"
      # With an old filter in place, the tasks below must not run.
      ignore_unreachable: false

    - name: Enrol
      when: plan.join
      block:
        - name: Invite this site
          ansible.builtin.command:
            argv: "{{ [edgenode_link.command, 'invite', inventory_hostname, '--project=' ~ edgenode_link.project] + edgenode_link.scope }}"
          delegate_to: "{{ edgenode_link.parent }}"
          register: edgenode_invitation
          changed_when: true
          no_log: true

        # A join whose answer was lost succeeds when it is repeated with the same invitation.
        - name: Join the parent
          ansible.builtin.command:
            argv: "{{ [edgenode_command, 'join', '-', '--via=' ~ edgenode_link.address] + edgenode_link.send }}"
            stdin: "{{ edgenode_invitation.stdout | default('') }}"
          register: edgenode_join
          until: edgenode_join.rc | default(1) == 0
          retries: 3
          delay: 5
          changed_when: true
          no_log: true
          ignore_unreachable: false

    - name: Keep the link as the inventory has it
      when: not plan.join
      ignore_unreachable: false
      block:
        - name: Set what this site gets
          ansible.builtin.command:
            argv: "{{ [edgenode_link.command, 'peer', 'scope', inventory_hostname, '--clear'] + edgenode_link.scope }}"
          delegate_to: "{{ edgenode_link.parent }}"
          register: edgenode_scope
          changed_when: edgenode_scope.stdout != plan.above.scope

        - name: Set what this site sends
          ansible.builtin.command:
            argv: "{{ [edgenode_command, 'peer', 'scope', plan.below.name, '--clear'] + edgenode_link.send }}"
          when: edgenode_link.send | length > 0 or 'filter ' in plan.below.scope
          register: edgenode_sends
          changed_when: edgenode_sends.stdout != plan.below.scope

        - name: Set the parent's address
          ansible.builtin.command:
            argv: ["{{ edgenode_command }}", peer, address, "{{ plan.below.name }}", "{{ edgenode_link.address }}"]
          when: plan.below.address != edgenode_link.address
          changed_when: true

  rescue:
    # Only standard error: it never holds a secret, while the rest of a result may.
    - name: Note the trouble
      ansible.builtin.set_fact:
        edgenode_link_problems: >-
          {{ edgenode_link_problems | default([])
             + [ansible_failed_result.stderr | default(ansible_failed_result.msg, true)] }}
