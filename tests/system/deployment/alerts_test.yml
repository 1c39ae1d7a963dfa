# For `promtool test rules`. Series have a sample a minute.
rule_files: [../../../config/prometheus/alerts.yml]
evaluation_interval: 15s

tests:
  - name: the service stops answering
    interval: 1m
    input_series:
      - { series: 'up{job="tickdex", instance="a"}', values: 1 1 0 0 }
    alert_rule_test:
      - { alertname: ServiceDown, eval_time: 2m15s }
      - alertname: ServiceDown
        eval_time: 2m30s
        exp_alerts:
          - exp_labels: { job: tickdex, instance: a, severity: critical }
            exp_annotations: &down { summary: tickdex does not answer. Read its log. }

  - name: there is no target at all
    interval: 1m
    alert_rule_test:
      - alertname: ServiceDown
        eval_time: 1m
        exp_alerts: [{ exp_labels: { job: tickdex, severity: critical }, exp_annotations: *down }]

  - name: a vendor is silent through the night and past the open, beside a default feed that is not used
    interval: 30s
    input_series:
      - { series: 'tickdex_indices_open{instance="a"}', values: 0x9 7x10 }
      - { series: 'tickdex_ticks_total{instance="a"}', values: 0+100x20 }
      - { series: 'tickdex_feed_silent{instance="a", feed="fix"}', values: 1x20 }
      - { series: 'tickdex_feed_silent{instance="a", feed="mqtt"}', values: 1x20 }
      - { series: 'tickdex_feed_silent{instance="a", feed="backup"}', values: 0x20 }
      - { series: 'tickdex_feed_ticks_total{instance="a", feed="fix"}', values: 0x20 }
      - { series: 'tickdex_feed_ticks_total{instance="a", feed="mqtt"}', values: 0x20 }
    alert_rule_test:
      - { alertname: FeedSilent, eval_time: 4m }
      - alertname: FeedSilent
        eval_time: 7m
        exp_alerts:
          - exp_labels: { instance: a, feed: fix, severity: warning }
            exp_annotations: { summary: The feed fix is silent while indices are in their hours. }

  - name: the default feed is the only one (a), or has spoken before (b)
    interval: 30s
    input_series:
      - { series: 'tickdex_indices_open{instance="a"}', values: 7x10 }
      - { series: 'tickdex_ticks_total{instance="a"}', values: 0x10 }
      - { series: 'tickdex_feed_silent{instance="a", feed="mqtt"}', values: 1x10 }
      - { series: 'tickdex_feed_ticks_total{instance="a", feed="mqtt"}', values: 0x10 }
      - { series: 'tickdex_indices_open{instance="b"}', values: 7x10 }
      - { series: 'tickdex_ticks_total{instance="b"}', values: 0+100x10 }
      - { series: 'tickdex_feed_silent{instance="b", feed="mqtt"}', values: 1x10 }
      - { series: 'tickdex_feed_ticks_total{instance="b", feed="mqtt"}', values: 5x10 }
    alert_rule_test:
      - alertname: FeedSilent
        eval_time: 3m
        exp_alerts:
          - exp_labels: { instance: a, feed: mqtt, severity: warning }
            exp_annotations: &mqtt { summary: The feed mqtt is silent while indices are in their hours. }
          - { exp_labels: { instance: b, feed: mqtt, severity: warning }, exp_annotations: *mqtt }

  - name: a hold that ends by itself, then one that does not; and stale indices
    interval: 1m
    input_series:
      - { series: 'tickdex_indices{status="held"}', values: 0 2 0 3 3 3 }
      - { series: 'tickdex_indices{status="stale"}', values: 0 0 0 0 4 4 }
      - { series: 'tickdex_indices{status="firm"}', values: 7 5 7 4 0 0 }
    alert_rule_test:
      - { alertname: IndexHeld, eval_time: 1m45s }
      - { alertname: IndexStale, eval_time: 3m }
      - alertname: IndexHeld
        eval_time: 5m
        exp_alerts:
          - exp_labels: { status: held, severity: warning }
            exp_annotations: { summary: "Held indices: 3. Decide with tickdex accept or tickdex reject." }
      - alertname: IndexStale
        eval_time: 5m
        exp_alerts:
          - exp_labels: { status: stale, severity: critical }
            exp_annotations: { summary: "Stale indices: 4. No feed is delivering ticks." }

  - name: each of the service's own alerts is raised once
    interval: 1m
    input_series:
      - { series: tickdex_closes_overdue, values: 0 0 2 2 }
      - { series: tickdex_journal_failing, values: 0 0 1 1 }
      - { series: tickdex_broker_connected, values: 0 0 0 0 }
      - { series: 'tickdex_alerts{kind="close_overdue"}', values: 0 0 2 2 }
      - { series: 'tickdex_alerts{kind="journal"}', values: 0 0 1 1 }
      - { series: 'tickdex_alerts{kind="broker"}', values: 0 0 1 1 }
      - { series: 'tickdex_alerts{kind="tables"}', values: 0 0 1 1 }
    alert_rule_test:
      - { alertname: CloseOverdue, eval_time: 1m45s }
      - { alertname: JournalFailing, eval_time: 1m45s }
      - { alertname: BrokerDown, eval_time: 1m45s }
      - { alertname: AlertStanding, eval_time: 1m45s }
      - alertname: CloseOverdue
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "Overdue closes: 2. The operations view says what is missing." }
      - alertname: JournalFailing
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: The journal cannot be written, so a restart would lose ticks. Look at the disk.
      - alertname: BrokerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { kind: broker, severity: critical }
            exp_annotations:
              summary: The broker cannot be reached or has lost messages. The operations view says which.
      - alertname: AlertStanding
        eval_time: 3m
        exp_alerts:
          - exp_labels: { kind: tables, severity: warning }
            exp_annotations:
              summary: tickdex has an alert of the kind tables. The operations view has its text.

  - name: each doubt about a close or the clock has its own rule, and ends with its cause
    interval: 1m
    input_series:
      - { series: 'tickdex_alerts{kind="close_held"}', values: 0 0 2 2 0 }
      - { series: 'tickdex_alerts{kind="close_doubtful"}', values: 0 0 2 2 0 }
      - { series: 'tickdex_alerts{kind="fallback"}', values: 0 0 2 2 0 }
      - { series: 'tickdex_alerts{kind="out_of_step"}', values: 0 0 2 2 0 }
      - { series: 'tickdex_alerts{kind="clock"}', values: 0 0 2 2 0 }
    alert_rule_test:
      - { alertname: CloseHeld, eval_time: 2m45s }
      - alertname: CloseHeld
        eval_time: 3m
        exp_alerts:
          - exp_labels: { kind: close_held, severity: critical }
            exp_annotations:
              summary: "Suspect closes that are not recorded: 2. Correct the file, or use tickdex approve."
      - { alertname: CloseHeld, eval_time: 4m }
      - { alertname: CloseDoubtful, eval_time: 2m45s }
      - alertname: CloseDoubtful
        eval_time: 3m
        exp_alerts:
          - exp_labels: { kind: close_doubtful, severity: warning }
            exp_annotations:
              summary: "Doubts about recorded closes: 2. The operations view says what looks wrong."
      - { alertname: CloseDoubtful, eval_time: 4m }
      - { alertname: CloseOnFallbacks, eval_time: 2m45s }
      - alertname: CloseOnFallbacks
        eval_time: 3m
        exp_alerts:
          - exp_labels: { kind: fallback, severity: warning }
            exp_annotations:
              summary: A close was recorded on last trades, carried prices or an old fixing. Supply the official ones.
      - { alertname: CloseOnFallbacks, eval_time: 4m }
      - { alertname: RecordOutOfStep, eval_time: 2m45s }
      - alertname: RecordOutOfStep
        eval_time: 3m
        exp_alerts:
          - exp_labels: { kind: out_of_step, severity: critical }
            exp_annotations:
              summary: The tables no longer agree with the record. Undo the change, or use tickdex restate.
      - { alertname: RecordOutOfStep, eval_time: 4m }
      - { alertname: ClockWrong, eval_time: 2m45s }
      - alertname: ClockWrong
        eval_time: 3m
        exp_alerts:
          - exp_labels: { kind: clock, severity: critical }
            exp_annotations:
              summary: The service's time stands still or was set back. Look at the system's clock.
      - { alertname: ClockWrong, eval_time: 4m }
      - { alertname: AlertStanding, eval_time: 3m30s }

  - name: one node misses shard 1's others; shard 2 loses its standby, then its publisher
    interval: 1m
    input_series:
      - { series: 'tickdex_cluster_shard_standbys{instance="a", shard="1/2"}', values: 0x6 }
      - { series: 'tickdex_cluster_shard_standbys{instance="b", shard="1/2"}', values: 1x6 }
      - { series: 'tickdex_cluster_shard_standbys{instance="b", shard="2/2"}', values: 1 0x5 }
      - { series: 'tickdex_cluster_shard_publishers{instance="a", shard="1/2"}', values: 0x6 }
      - { series: 'tickdex_cluster_shard_publishers{instance="b", shard="1/2"}', values: 1x6 }
      - { series: 'tickdex_cluster_shard_publishers{instance="b", shard="2/2"}', values: 1x3 0x2 }
    alert_rule_test:
      - { alertname: ShardWithoutStandby, eval_time: 2m30s }
      - { alertname: ShardWithoutPublisher, eval_time: 3m }
      - alertname: ShardWithoutStandby
        eval_time: 3m
        exp_alerts:
          - exp_labels: { shard: 2/2, severity: warning }
            exp_annotations: { summary: No node could take over the shard 2/2. }
      - alertname: ShardWithoutPublisher
        eval_time: 5m
        exp_alerts:
          - exp_labels: { shard: 2/2, severity: critical }
            exp_annotations: { summary: No node publishes the shard 2/2. }
