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

      # Not tickdex_broker_connected, which is 0 on a standby too.
      - alert: BrokerDown
        expr: tickdex_alerts{kind="broker"} > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The broker cannot be reached, so no level is published.

      - alert: JournalFailing
        expr: tickdex_journal_failing == 1
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: The journal cannot be written, so a restart would lose ticks. Look at the disk.

      - alert: AlertStanding
        expr: tickdex_alerts{kind!~"broker|journal|close_overdue|held"} > 0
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
