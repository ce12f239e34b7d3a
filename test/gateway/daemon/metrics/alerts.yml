# For "promtool test rules": each alert fires for the series that it is meant for, and no other.
rule_files: [../../../../deploy/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="espgate"}', values: 0x20 }
      - { series: 'espgate_last_reload_successful', values: 0x20 }
      - { series: 'espgate_tunnel_up{tunnel="dead"}', values: 0x20 }
      - {
          series: 'espgate_tunnel_info{tunnel="dead",state="down",reason="no_answer"}',
          values: 1x20,
        }
      - { series: 'espgate_tunnel_up{tunnel="idle"}', values: 0x20 }
      - {
          series: 'espgate_tunnel_info{tunnel="idle",state="waiting",reason="waiting_for_peer"}',
          values: 1x20,
        }
      - { series: 'espgate_tunnel_packets_total{tunnel="deaf",direction="out"}', values: 0+60x20 }
      - { series: 'espgate_tunnel_packets_total{tunnel="deaf",direction="in"}', values: 7x20 }
      - { series: 'espgate_tunnel_packets_total{tunnel="fine",direction="out"}', values: 0+60x20 }
      - { series: 'espgate_tunnel_packets_total{tunnel="fine",direction="in"}', values: 0+60x20 }
      - { series: 'espgate_dropped_packets_total{reason="bad_icv"}', values: 0+600x20 }
      - { series: 'espgate_dropped_packets_total{reason="no_buffer"}', values: 0+60000x20 }
      - { series: 'espgate_dropped_packets_total{reason="no_policy"}', values: 0+60000x20 }
      - { series: 'espgate_certificate_expiry_timestamp_seconds{role="cert"}', values: 86400x20 }
      - { series: 'espgate_certificate_expiry_timestamp_seconds{role="ca"}', values: 9000000x20 }
      - { series: 'espgate_certificate_expiry_timestamp_seconds{role="crl"}', values: 60x20 }
    promql_expr_test:
      - expr: count by (alertname, tunnel, reason, role) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="EspgateUnreachable"}', value: 1 }
          - { labels: '{alertname="EspgateTunnelDown",tunnel="dead"}', value: 1 }
          - { labels: '{alertname="EspgateTunnelOneWay",tunnel="deaf"}', value: 1 }
          - { labels: '{alertname="EspgateRejectingPackets",reason="bad_icv"}', value: 1 }
          - { labels: '{alertname="EspgateOverloaded",reason="no_buffer"}', value: 1 }
          - { labels: '{alertname="EspgateCertificateExpiring",role="cert"}', value: 1 }
          - { labels: '{alertname="EspgateCrlOutdated",role="crl"}', value: 1 }
          - { labels: '{alertname="EspgateReloadRefused"}', value: 1 }
