# A receiver that is meant to fail, as a comparison, has the target label baseline="true".
groups:
  - name: fecd-alerts
    rules:
      - alert: FecdGenerationsFailing
        expr: instance:fecd_recovery:ratio_rate30s{baseline!="true"} < 0.99
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} decodes {{ $value | humanizePercentage }} of generations"
          description: >-
            Raise the sender's --redundancy for steady loss, or its --outage for outages.
            With a way back, add --feedback.

      - alert: FecdTransfersMissed
        expr: increase(fecd_receive_transfers_missed_total{baseline!="true"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has missed transfers of a watcher"
          description: >-
            The receiver's log has their numbers, and the sender's log their files.
            Touch those to send them again, and raise the sender's --outage.

      - alert: FecdMarginShrinking
        expr: >
          instance:fecd_spare_packets:mean30s{baseline!="true"}
          < 0.5 * avg_over_time(instance:fecd_spare_packets:mean30s[1h])
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanize }} spare packets a generation"
          description: That is under half of the last hour's mean. The link is getting worse.

      # For links that are always busy. Raise the limit where transfers are occasional.
      - alert: FecdSenderSilent
        expr: fecd_receive_silence_seconds{baseline!="true"} > 60
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has heard nothing for {{ $value | humanizeDuration }}"
          description: Check the sender, the route and the firewall.

      - alert: FecdKernelDropping
        expr: rate(fecd_receive_kernel_drops_total{baseline!="true"}[1m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The kernel of {{ $labels.instance }} is dropping datagrams"
          description: Raise net.core.rmem_max, lower --rate, or use --no-udp-checksum.

      - alert: FecdDown
        expr: up{job="fecd", baseline!="true"} == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: The daemon has stopped, or its --metrics address cannot be reached.
