"""From files to standardised anomalies on a common grid."""
