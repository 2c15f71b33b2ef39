# Example rules for Prometheus. They assume a scrape job named "edgenode"; see docs/operations.md.
groups:
  - name: edgenode
    rules:
      - alert: EdgenodeDown
        expr: up{job="edgenode"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Run `edgenode doctor` there."
      - alert: EdgenodeLinkDown
        expr: edgenode_link_up == 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "The link to {{ $labels.peer }} has been down for 6 hours."
      - alert: EdgenodeStudyUnsent
        expr: time() - edgenode_link_oldest_unsent_timestamp_seconds{side="parent"} > 24 * 3600
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "A study has waited over a day for {{ $labels.peer }}. Consider a courier."
      - alert: EdgenodeDiskLow
        expr: edgenode_disk_free_bytes / edgenode_disk_total_bytes < 0.1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has under 10% of its disk free."
      - alert: EdgenodeFull
        expr: edgenode_alarms{kind="disk"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is full, and refuses images."
      - alert: EdgenodeSiteAlarm
        expr: edgenode_site_alarms > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} has the alarm {{ $labels.kind }}. See `edgenode fleet`."
      - alert: EdgenodeCorruption
        expr: edgenode_alarms{kind=~"lost.*|damaged.*|database"} > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has damaged data that it has not mended. Run `edgenode check`."
