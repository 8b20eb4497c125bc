# Scrape the service's metrics address under the job name "tangentd".
# After the first three rules, there is one for each kind of condition.
groups:
  - name: tangentd
    rules:
      - alert: TangentdDown
        expr: up{job="tangentd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The service is not answering, and makes no energies"}
      - alert: TangentdQueueFilling
        expr: tangentd_queue_bytes / tangentd_queue_limit_bytes > 0.5
        for: 30s
        labels: {severity: warning}
        annotations: {summary: "The queue is over half full"}
      - alert: TangentdReloadRefused
        expr: increase(tangentd_reloads_total{outcome="failed"}[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "A reload was refused, and the old bank is still running"}
      - alert: TangentdSourceDisconnected
        expr: tangentd_condition{kind="source_disconnected"} == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Dastard's record port is not connected"}
      - alert: TangentdNoRecords
        expr: tangentd_condition{kind="no_records"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The source is connected, but sends nothing"}
      - alert: TangentdSocketsDisconnected
        expr: tangentd_condition{kind="sockets_disconnected"} == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Only some of the sockets reach the source"}
      - alert: TangentdConnectionCut
        expr: tangentd_condition{kind="connection_cut"} == 1
        labels: {severity: critical}
        annotations: {summary: "A connection to the source was cut, and lost records"}
      - alert: TangentdSummariesDisconnected
        expr: tangentd_condition{kind="summaries_disconnected"} == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The cross-talk cut does not see other shards"}
      - alert: TangentdDroppingRecords
        expr: tangentd_condition{kind="overloaded"} == 1
        labels: {severity: critical}
        annotations: {summary: "The queue overflowed and records were dropped; add shards"}
      - alert: TangentdRejectingRecords
        expr: tangentd_condition{kind="records_rejected"} == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Records are being rejected; tangentd ctl status says why"}
      - alert: TangentdUpstreamLoss
        expr: tangentd_condition{kind="upstream_loss"} == 1
        labels: {severity: critical}
        annotations: {summary: "Dastard counted triggers that never arrived; use more sockets"}
      - alert: TangentdChannelsSilent
        expr: tangentd_condition{kind="channels_silent"} == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Some channels have fallen silent while the others count"}
      - alert: TangentdChannelsAbsent
        expr: tangentd_condition{kind="channels_absent"} == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Some of the bank's channels are not among the source's"}
      - alert: TangentdSourceStopped
        expr: tangentd_condition{kind="source_stopped"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Dastard's source is stopped"}
      - alert: TangentdChannelsUnnamed
        expr: tangentd_condition{kind="channels_unnamed"} == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Dastard has not named its channels, so filters may be misplaced"}
      - alert: TangentdStateUncertain
        expr: tangentd_condition{kind="state_uncertain"} == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "The experiment state may be out of date; set it again"}
      - alert: TangentdGroupTriggers
        expr: tangentd_condition{kind="group_triggers"} == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "With group triggers, losses before the service cannot be seen"}
      - alert: TangentdDataDropped
        expr: tangentd_condition{kind="data_dropped"} == 1
        labels: {severity: warning}
        annotations: {summary: "Dastard's hardware has dropped data"}
      - alert: TangentdAutoTriggersOnly
        expr: tangentd_condition{kind="auto_triggers_only"} == 1
        labels: {severity: warning}
        annotations: {summary: "Dastard is taking a noise run, so photons make no records"}
      - alert: TangentdClockStepped
        expr: tangentd_condition{kind="clock_stepped"} == 1
        labels: {severity: warning}
        annotations: {summary: "The readout computer's clock was set while it ran"}
      - alert: TangentdFramesDisagree
        expr: tangentd_condition{kind="frames_disagree"} == 1
        labels: {severity: warning}
        annotations: {summary: "The records' frames and time stamps run at different rates"}
      - alert: TangentdStaleBank
        expr: tangentd_condition{kind="bank_stale"} == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Residuals have outgrown the bank; rebuild it"}
      - alert: TangentdPileUp
        expr: tangentd_condition{kind="pile_up"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over half of some channels' pulses are lost to pile-up"}
      - alert: TangentdSourceFrozen
        expr: tangentd_condition{kind="source_frozen"} == 1
        labels: {severity: critical}
        annotations: {summary: "Dastard has frozen"}
      - alert: TangentdTriggersOff
        expr: tangentd_condition{kind="triggers_off"} == 1
        labels: {severity: critical}
        annotations: {summary: "Dastard's triggers are off"}
      - alert: TangentdRecordsTooShort
        expr: tangentd_condition{kind="records_too_short"} == 1
        labels: {severity: critical}
        annotations: {summary: "Records are shorter than the bank's"}
      - alert: TangentdChannelsMisaligned
        expr: tangentd_condition{kind="channels_misaligned"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Some channels disagree with the array's spectrum"}
      - alert: TangentdChannelsWide
        expr: tangentd_condition{kind="channels_wide"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Some channels are far wider than the rest"}
      - alert: TangentdChannelsDim
        expr: tangentd_condition{kind="channels_dim"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Some channels count far less than the rest"}
      - alert: TangentdChannelsFlagged
        expr: tangentd_condition{kind="channels_flagged"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Some channels are flagged far more than the rest"}
      - alert: TangentdTailsDisagree
        expr: tangentd_condition{kind="tails_disagree"} == 1
        labels: {severity: warning}
        annotations: {summary: "Recovered pulses disagree with lone ones, and are flagged"}
      - alert: TangentdTriggerMoved
        expr: tangentd_condition{kind="trigger_moved"} == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Pulses come earlier or later in their records than the bank's did"}
      - alert: TangentdGainChanged
        expr: tangentd_condition{kind="gain_changed"} == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The pulses' shapes show a change of gain; calibrate again"}
      - alert: TangentdLinesMoved
        expr: tangentd_condition{kind="lines_moved"} == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The calibration lines have moved"}
      - alert: TangentdScaleWrong
        expr: tangentd_condition{kind="scale_wrong"} == 1
        labels: {severity: critical}
        annotations: {summary: "The energy scale is off by over a FWHM, and events are flagged; calibrate again"}
      - alert: TangentdGainUnknown
        expr: tangentd_condition{kind="gain_unknown"} == 1
        labels: {severity: critical}
        annotations: {summary: "The gain has changed, no line shows to what, and events are flagged"}
      - alert: TangentdGainJumped
        expr: tangentd_condition{kind="gain_jumped"} == 1
        labels: {severity: warning}
        annotations: {summary: "Tracking has made a large correction"}
      - alert: TangentdScaleUnsure
        expr: tangentd_condition{kind="scale_unsure"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Lines have moved, and a change of gain cannot be told from a change of sample"}
      - alert: TangentdBaselineOutside
        expr: tangentd_condition{kind="baseline_outside"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The baseline has left the range that the bank saw"}
      - alert: TangentdGainHeld
        expr: tangentd_condition{kind="gain_held"} == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "No line shows the gain, so tracking cannot check it"}
      - alert: TangentdDoubtedBank
        expr: tangentd_condition{kind="bank_doubted"} == 1
        labels: {severity: warning}
        annotations: {summary: "The build had doubts; see tangentd inspect"}
      - alert: TangentdNotRecalibrated
        expr: tangentd_condition{kind="not_recalibrated"} == 1
        labels: {severity: warning}
        annotations: {summary: "Some channels' last calibration failed"}
      - alert: TangentdOlderBank
        expr: tangentd_condition{kind="older_bank"} == 1
        labels: {severity: warning}
        annotations: {summary: "A restart went back to an older bank"}
      - alert: TangentdReloadNotNoted
        expr: tangentd_condition{kind="reload_not_noted"} == 1
        labels: {severity: warning}
        annotations: {summary: "A restart would go back to an older bank"}
      - alert: TangentdStateNotSaved
        expr: tangentd_condition{kind="state_not_saved"} == 1
        labels: {severity: warning}
        annotations: {summary: "A restart would forget the gains and the switched channels"}
