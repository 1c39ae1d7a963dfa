groups:
  - name: tickdex
    rules:
      - alert: ServiceDown
        expr: up{job="tickdex"} == 0 or absent(up{job="tickdex"})
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: tickdex does not answer. Read its log.

      # The default feed, mqtt, is on even where nobody uses it. Its silence is news only if it has
      # spoken before, or if no other feed is speaking.
      - alert: FeedSilent
        expr: |
          tickdex_feed_silent == 1
          and on (instance) tickdex_indices_open > 0
          unless (
            tickdex_feed_ticks_total{feed="mqtt"} == 0
            and on (instance) rate(tickdex_ticks_total[1m]) > 0
          )
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The feed {{ $labels.feed }} is silent while indices are in their hours.

      - alert: IndexStale
        expr: tickdex_indices{status="stale"} > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Stale indices: {{ $value }}. No feed is delivering ticks."

      # An ordinary hold ends by itself within a minute.
      - alert: IndexHeld
        expr: tickdex_indices{status="held"} > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Held indices: {{ $value }}. Decide with tickdex accept or tickdex reject."

      - alert: CloseOverdue
        expr: tickdex_closes_overdue > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Overdue closes: {{ $value }}. The operations view says what is missing."

      - alert: CloseHeld
        expr: tickdex_alerts{kind="close_held"} > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Suspect closes that are not recorded: {{ $value }}. Correct the file, or use tickdex approve."

      - alert: CloseDoubtful
        expr: tickdex_alerts{kind="close_doubtful"} > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Doubts about recorded closes: {{ $value }}. The operations view says what looks wrong."

      - alert: CloseOnFallbacks
        expr: tickdex_alerts{kind="fallback"} > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: A close was recorded on last trades, carried prices or an old fixing. Supply the official ones.

      - alert: RecordOutOfStep
        expr: tickdex_alerts{kind="out_of_step"} > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The tables no longer agree with the record. Undo the change, or use tickdex restate.

      - alert: ClockWrong
        expr: tickdex_alerts{kind="clock"} > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The service's time stands still or was set back. Look at the system's clock.

      # Not tickdex_broker_connected, which is 0 on a standby too.
      - alert: BrokerDown
        expr: tickdex_alerts{kind="broker"} > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The broker cannot be reached or has lost messages. The operations view says which.

      - alert: JournalFailing
        expr: tickdex_journal_failing == 1
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: The journal cannot be written, so a restart would lose ticks. Look at the disk.

      - alert: AlertStanding
        expr: |
          tickdex_alerts{
            kind!~"broker|journal|close_overdue|held|close_held|close_doubtful|fallback|out_of_step|clock"
          } > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: tickdex has an alert of the kind {{ $labels.kind }}. The operations view has its text.

      - alert: ShardWithoutStandby
        expr: max by (shard) (tickdex_cluster_shard_standbys) == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: No node could take over the shard {{ $labels.shard }}.

      - alert: ShardWithoutPublisher
        expr: max by (shard) (tickdex_cluster_shard_publishers) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: No node publishes the shard {{ $labels.shard }}.
