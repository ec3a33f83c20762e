#!/usr/bin/env python3
"""Fetch a URL behind Limen: sign in with a browser once, keep the tokens, and refresh them on a 401."""

import argparse
import http.server
import json
import os
import secrets
import ssl
import sys
import tempfile
import urllib.error
import urllib.parse
import urllib.request
import webbrowser


class NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would send the token on to wherever a redirect leads."""

    def redirect_request(self, *args):
        return None


class Client:
    def __init__(self, url, credential_file, ca_file):
        parts = urllib.parse.urlsplit(url)
        self.origin = f"{parts.scheme}://{parts.netloc}"
        self.credential_file = credential_file
        tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ca_file))
        self.opener = urllib.request.build_opener(NoRedirects, tls)

    def get(self, url, token=None):
        headers = {"Authorization": f"Pomerium {token}"} if token else {}
        try:
            with self.opener.open(urllib.request.Request(url, headers=headers), timeout=45) as response:
                return response.status, response.read()
        except urllib.error.HTTPError as error:
            return error.code, error.read()

    def stored(self):
        """The credentials of all origins. One is never sent to another origin."""
        try:
            with open(self.credential_file) as file:
                return json.load(file)
        except (FileNotFoundError, ValueError):
            return {}

    def save(self, credential):
        folder = os.path.dirname(os.path.abspath(self.credential_file))
        os.makedirs(folder, mode=0o700, exist_ok=True)
        # A temporary file is private, and the rename leaves no half-written one.
        with tempfile.NamedTemporaryFile("w", dir=folder, delete=False) as file:
            json.dump({**self.stored(), self.origin: credential}, file)
        os.replace(file.name, self.credential_file)
        return credential

    def login(self):
        path, received = f"/{secrets.token_urlsafe()}", {}

        class Callback(http.server.BaseHTTPRequestHandler):
            timeout = 2  # Browsers open spare connections and send nothing on them.

            def do_GET(self):
                target = urllib.parse.urlsplit(self.path)
                if target.path != path:
                    return self.send_error(404)
                received.update(urllib.parse.parse_qsl(target.query))
                self.send_response(200)
                self.send_header("Content-Type", "text/plain")
                self.end_headers()
                self.wfile.write(b"You are signed in. You can close this tab.")

            def log_message(self, *args):
                """The default would print the tokens."""

        with http.server.HTTPServer(("127.0.0.1", 0), Callback) as server:
            query = urllib.parse.urlencode({"pomerium_redirect_uri": f"http://127.0.0.1:{server.server_port}{path}"})
            status, body = self.get(f"{self.origin}/.pomerium/api/v1/login?{query}")
            if status != 200:
                sys.exit(f"{self.origin} gave no login URL (status {status}).")
            print(f"Sign in with your browser:\n\n  {body.decode()}\n", file=sys.stderr, flush=True)
            webbrowser.open(body.decode())
            while "pomerium_jwt" not in received:
                server.handle_request()
        return self.save({"jwt": received["pomerium_jwt"], "refresh_token": received["pomerium_refresh_token"]})

    def renew(self, credential):
        status, body = self.get(f"{self.origin}/.pomerium/api/v1/refresh", credential["refresh_token"])
        if status == 401:
            return self.login()
        if status != 200:
            sys.exit(f"The token could not be refreshed (status {status}). It is kept; try again soon.")
        return self.save(json.loads(body))

    def fetch(self, url):
        credential = self.stored().get(self.origin) or self.login()
        status, body = self.get(url, credential["jwt"])
        return self.get(url, self.renew(credential)["jwt"]) if status == 401 else (status, body)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dst", required=True, help="the URL to fetch")
    parser.add_argument("--cred", default="~/.config/limen/python-example.json", help="where to keep the tokens")
    parser.add_argument("--ca-cert", help="the authorities to trust, as a PEM file")
    args = parser.parse_args()
    try:
        status, body = Client(args.dst, os.path.expanduser(args.cred), args.ca_cert).fetch(args.dst)
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot fetch {args.dst}: {error}")
    sys.stdout.buffer.write(body)
    sys.exit(None if status < 300 else f"\nThe answer had status {status}.")


if __name__ == "__main__":
    main()
