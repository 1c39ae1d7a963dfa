#!/bin/sh
# Hash the passwords of the environment into a file that only the broker can read, then become the broker.
set -eu
umask 077
printf 'engine:%s\nfeed:%s\nreader:%s\n' "${ENGINE_PASSWORD:?}" "${FEED_PASSWORD:?}" "${READER_PASSWORD:?}" \
  >/mosquitto/data/passwords
mosquitto_passwd -U /mosquitto/data/passwords
cat /mosquitto/config/acl >/mosquitto/data/acl
exec mosquitto -c /mosquitto/config/mosquitto.conf
