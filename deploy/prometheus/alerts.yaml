# Scrape the service's metrics address under the job name "tangentd".
groups:
  - name: tangentd
    rules:
      - alert: TangentdDown
        expr: up{job="tangentd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The service is not answering, and makes no energies"}
      - alert: TangentdSourceDisconnected
        expr: tangentd_source_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Dastard's record port is not connected"}
      - alert: TangentdDroppingRecords
        expr: increase(tangentd_records_dropped_total[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "The queue overflowed and records were dropped; add shards"}
      - alert: TangentdUpstreamLoss
        expr: delta(tangentd_upstream_lost[5m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Dastard counted triggers that never arrived; use more sockets"}
      - alert: TangentdNoRecords
        expr: rate(tangentd_records_received_total[5m]) == 0 and tangentd_source_connected == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The source is connected, but sends nothing"}
      - alert: TangentdQueueFilling
        expr: tangentd_queue_bytes / tangentd_queue_limit_bytes > 0.5
        for: 30s
        labels: {severity: warning}
        annotations: {summary: "The queue is over half full"}
      - alert: TangentdRejectingRecords
        expr: rate(tangentd_rejections_total{reason!~"disabled|no_filter"}[5m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Records are being rejected ({{ $labels.reason }})"}
      - alert: TangentdChannelsUnnamed
        expr: tangentd_dastard_names_confirmed == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Dastard has not named its channels, so filters may be misplaced"}
      - alert: TangentdStaleBank
        expr: tangentd_stale_channels > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Residuals have outgrown the bank on {{ $value }} channels; rebuild it"}
      - alert: TangentdDoubtedBank
        expr: tangentd_doubted_channels > 0
        labels: {severity: warning}
        annotations: {summary: "The build had doubts about {{ $value }} channels; see tangentd inspect"}
      - alert: TangentdReloadRefused
        expr: increase(tangentd_reloads_total{outcome="failed"}[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "A reload was refused, and the old bank is still running"}
