FROM python:3.11-slim

ENV PYTHONUNBUFFERED=1 PYTHONPATH=/app PRIMERECON_HOME=/home/primerecon/state
RUN useradd --uid 10001 --create-home primerecon
WORKDIR /app

# The code runs from its source, so no build tool is fetched, and all that is installed has a pinned hash.
COPY requirements.txt ./
RUN pip install --no-cache-dir --require-hashes -r requirements.txt

COPY accounts accounts
COPY kraken_gateway kraken_gateway
COPY primerecon primerecon
COPY settlement settlement
COPY templates templates
RUN python -m compileall -q . && chmod -R a+rX .

USER 10001
EXPOSE 8000
ENTRYPOINT ["python", "-m", "primerecon"]
CMD ["--help"]
