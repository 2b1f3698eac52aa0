# Each alert has a row in docs/monitoring.md.
groups:
  - name: reweave
    rules:
      - alert: ReweaveUnavailable
        expr: max by (storage_cluster) (reweave_cluster_health{health="unavailable"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.storage_cluster }} cannot read some objects, or cannot write."
      - alert: ReweaveDegraded
        expr: max by (storage_cluster) (reweave_cluster_health{health="degraded"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.storage_cluster }} has less redundancy than planned."
      - alert: ReweaveRepairStalled
        expr: >-
          max by (storage_cluster) (reweave_repair_pending_bytes) > 0
          unless sum by (storage_cluster) (increase(reweave_repair_bytes_total[10m])) > 0
        for: 75m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.storage_cluster }} lacks chunks, and is not rebuilding them."
      - alert: ReweaveNodeDown
        expr: max by (storage_cluster, rack, state) (reweave_nodes{state!="up"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.storage_cluster }} has a {{ $labels.state }} node in {{ $labels.rack }}."
      - alert: ReweaveNodeSlow
        expr: max by (storage_cluster, node) (avg_over_time(reweave_node_slow[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} of {{ $labels.storage_cluster }} is far slower than the others."
      - alert: ReweaveDamagedChunks
        expr: sum by (storage_cluster) (increase(reweave_damaged_chunks_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.storage_cluster }} found damaged chunks on a working volume."
      - alert: ReweaveWorkStalled
        expr: max by (storage_cluster, task) (reweave_stalled_items) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "In {{ $labels.storage_cluster }}, some items of {{ $labels.task }} keep failing."
      - alert: ReweaveNodeFilling
        expr: max by (storage_cluster, node) (reweave_node_free_bytes / (reweave_node_capacity_bytes > 0)) < 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} of {{ $labels.storage_cluster }} is over 85% full."
      - alert: ReweaveCatalogMemberDown
        expr: max by (storage_cluster) (reweave_catalog_members - reweave_catalog_members_up) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The catalogue of {{ $labels.storage_cluster }} lacks a member."
      - alert: ReweaveCatalogFilling
        expr: max by (storage_cluster) (reweave_catalog_used_bytes / (reweave_catalog_quota_bytes > 0)) > 0.6
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The catalogue of {{ $labels.storage_cluster }} is over 60% full. It is time to move it to PostgreSQL."
      - alert: ReweaveCatalogFull
        expr: max by (storage_cluster) (reweave_catalog_full) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The catalogue of {{ $labels.storage_cluster }} is full, so uploads are refused."
      - alert: ReweaveArchiveBehind
        expr: >-
          max by (storage_cluster) (reweave_archive_age_seconds) > 60
          or min by (storage_cluster) (reweave_archive_sound) == 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The disks of {{ $labels.storage_cluster }} could not bring all of its catalogue back."
      # A backup may take a quarter of an hour. Until one has succeeded, the timestamp is 0.
      - alert: ReweaveBackupLate
        expr: >-
          max by (storage_cluster) (time() - reweave_backup_timestamp_seconds)
          > 900 + max by (storage_cluster) (reweave_backup_interval_seconds > 0)
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The catalogue of {{ $labels.storage_cluster }} is not being backed up."
      - alert: ReweaveOnHold
        expr: max by (storage_cluster) (reweave_hold) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.storage_cluster }} frees no space until its catalogue is declared the one to keep."
      - alert: ReweaveNoCoordinator
        expr: >-
          count by (storage_cluster) (reweave_s3_bytes_total)
          unless count by (storage_cluster) (reweave_cluster_health)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Nothing watches or repairs {{ $labels.storage_cluster }}."
      - alert: ReweaveS3Errors
        expr: >-
          sum by (storage_cluster) (rate(reweave_s3_requests_total{code=~"5..", code!="501"}[5m]))
          / sum by (storage_cluster) (rate(reweave_s3_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of S3 requests to {{ $labels.storage_cluster }} fail."
