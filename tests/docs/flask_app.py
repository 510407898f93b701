"""A Flask app that tells what it sees, behind as many proxies as it is told of."""

from flask import Flask, request
from werkzeug.middleware.proxy_fix import ProxyFix


def behind(proxies, name):
    app = Flask(__name__)
    app.wsgi_app = ProxyFix(app.wsgi_app, x_for=proxies, x_proto=1)

    @app.route("/api/seen")
    @app.route("/seen", methods=["GET", "POST"])
    def seen():
        return {
            "server": name,
            "url": request.url,
            "client": request.remote_addr,
            "real_ip": request.headers.get("X-Real-IP"),
            "length": request.content_length,
            "received": len(request.get_data()),
        }

    return app
