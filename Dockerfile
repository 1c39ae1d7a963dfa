FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/tickdex \
 && /opt/tickdex/bin/pip install --no-cache-dir -c /source/constraints.txt /source

FROM python:3.11-slim
RUN useradd --uid 1000 --create-home tickdex \
 && install -d -o tickdex -g tickdex /workspace /workspace/state /states/workspace/state \
    /demo /jetstream /var/cache/tickdex
COPY --from=build /opt/tickdex /opt/tickdex
ENV PATH=/opt/tickdex/bin:$PATH NUMBA_CACHE_DIR=/var/cache/tickdex PYTHONUNBUFFERED=1
USER 1000:1000

# Run the demo until it publishes levels from ticks, which leaves every loop compiled in the cache.
RUN tickdex demo --http 127.0.0.1:8080 --mqtt 127.0.0.1:1883 & \
    until python -c "import urllib.request as u; \
assert b'firm' in u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8080/api/snapshot').read()" 2>/dev/null; \
    do kill -0 $! || exit 1; sleep 1; done; \
    kill $! && wait $!
# The demo has no feed with a mapping.
RUN python -c "from tickdex.engine.ticks import Symbols; \
from tickdex.feeds.decoding.mapped_decoder import MappedDecoder; \
from tickdex.feeds.decoding.mapping import TickMapping; \
MappedDecoder(Symbols(), TickMapping()).compile()"

ENV TICKDEX_HTTP=0.0.0.0:8080
EXPOSE 8080
HEALTHCHECK --interval=15s --timeout=5s --start-period=5m \
    CMD ["python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8080/readyz')"]
ENTRYPOINT ["tickdex"]
CMD ["run", "/workspace"]
