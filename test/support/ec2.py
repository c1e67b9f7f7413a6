"""A stand-in for EC2 and its metadata service on loopback, after the API reference.

It checks each request's signature with botocore, pages its lists, and moves addresses late.
"""

import hmac
import json
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl
from xml.sax.saxutils import escape

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

REGION = "test-1"
KEY_ID, SECRET, TOKEN = "TESTKEY", "test/secret+key", "test+session/token="


def xml(value):
    if isinstance(value, dict):
        return "".join(f"<{key}>{xml(item)}</{key}>" for key, item in value.items())
    return (
        "".join(f"<item>{xml(item)}</item>" for item in value)
        if isinstance(value, list)
        else escape(value)
    )


class Refusal(Exception):
    pass


class MockEc2:
    def __init__(self):
        self.instances = {}
        self.subnets = {"subnet-1": "10.77.0.0/24"}
        self.owner = {}  # The interface that has each address or allocation.
        self.moving = {}  # Moves that take effect after some more requests.
        self.refusals = {}  # By action: the codes to answer with first.
        self.moves = Counter()
        self.calls = []
        self.changes = []  # The requests that move addresses, as serve() got them.
        mock = self

        class Handler(BaseHTTPRequestHandler):
            def answer(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, text = mock.serve(self.command, self.path, self.headers, body)
                self.send_response(status)
                self.end_headers()
                self.wfile.write(text.encode())

            do_GET = do_PUT = do_POST = answer

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, daemon=True).start()

    def add_instance(self, instance, address, state="running", subnet="subnet-1", **tags):
        self.instances[instance] = dict(address=address, state=state, subnet=subnet, tags=tags)

    def serve(self, method, path, headers, body):
        if path != "/":
            return self.credentials(method, path, headers)
        parameters = dict(parse_qsl(body.decode()))
        action = parameters["Action"]
        try:
            self.check_signature(headers, body)
            self.calls.append(action)
            if "Address" in action and not action.startswith("Describe"):
                self.changes.append((method, path, headers, body))
            if self.refusals.get(action):
                raise Refusal(self.refusals[action].pop(0))
            assert parameters["Version"] == "2016-11-15"
            for thing, (interface, delay) in list(self.moving.items()):
                self.moving[thing] = (interface, delay - 1)
                if delay == 0:
                    self.owner[thing] = self.moving.pop(thing)[0]
                    self.moves[thing] += 1
                    if interface is None:
                        del self.owner[thing]
            return (
                200,
                f'<{action}Response xmlns="http://ec2.amazonaws.com/doc/2016-11-15/">{xml(getattr(self, action)(parameters))}</{action}Response>',
            )
        except Refusal as refusal:
            status = {"RequestLimitExceeded": 503, "AuthFailure": 401}.get(str(refusal), 400)
            return status, xml(
                {"Response": {"Errors": {"Error": {"Code": str(refusal), "Message": "refused"}}}}
            )

    def credentials(self, method, path, headers):
        document = json.dumps({"AccessKeyId": KEY_ID, "SecretAccessKey": SECRET, "Token": TOKEN})
        if path == "/container":
            return (200, document) if headers["Authorization"] == "container-token" else (403, "")
        if (method, path) == ("PUT", "/latest/api/token") and headers[
            "X-aws-ec2-metadata-token-ttl-seconds"
        ]:
            return 200, "metadata-token"
        if headers["X-aws-ec2-metadata-token"] != "metadata-token":
            return 401, ""
        roles = "/latest/meta-data/iam/security-credentials/"
        return {roles: (200, "monitor-role"), roles + "monitor-role": (200, document)}.get(
            path, (404, "")
        )

    def check_signature(self, headers, body):
        fields = dict(
            part.strip().split("=", 1)
            for part in headers["Authorization"].split(" ", 1)[1].split(",")
        )
        signed = fields["SignedHeaders"].split(";")
        request = AWSRequest("POST", self.url + "/", {name: headers[name] for name in signed}, body)
        request.context["timestamp"] = headers["X-Amz-Date"]
        signer = SigV4Auth(Credentials(KEY_ID, SECRET), "ec2", REGION)
        expected = signer.signature(
            signer.string_to_sign(request, signer.canonical_request(request)), request
        )
        if not (
            hmac.compare_digest(expected, fields["Signature"])
            and fields["Credential"] == signer.scope(request)
            and headers["X-Amz-Security-Token"] == TOKEN
        ):
            raise Refusal("AuthFailure")

    def DescribeInstances(self, parameters):
        key, value = (
            parameters["Filter.1.Name"].removeprefix("tag:"),
            parameters["Filter.1.Value.1"],
        )
        page = int(parameters.get("NextToken", "page 0/+").split()[1][:-2])
        # As on EC2, a filter can leave a page empty though more follow.
        [(instance, facts)] = list(self.instances.items())[page : page + 1]
        item = {
            "instanceId": instance,
            "instanceState": {"name": facts["state"]},
            "privateIpAddress": facts["address"],
            "tagSet": [{"key": k, "value": v} for k, v in facts["tags"].items()],
        }
        more = {"nextToken": f"page {page + 1}/+"} if page + 1 < len(self.instances) else {}
        return {
            "reservationSet": [{"instancesSet": [item]}] if facts["tags"].get(key) == value else [],
            **more,
        }

    def StartInstances(self, parameters):
        self.instances[parameters["InstanceId.1"]]["state"] = "running"
        return {}

    def DescribeNetworkInterfaces(self, parameters):
        filters = {
            parameters[f"Filter.{n}.Name"]: parameters[f"Filter.{n}.Value.1"] for n in (1, 2)
        }
        if "vpc-id" in filters:
            assert filters["vpc-id"] == "vpc-1"
            address = filters["addresses.private-ip-address"]
            primaries = {facts["address"]: name for name, facts in self.instances.items()}
            instance = primaries.get(address) or self.owner.get(address, "").removeprefix("eni-")
        else:
            assert filters["attachment.device-index"] == "0"
            instance = filters["attachment.instance-id"]
        if instance not in self.instances:
            return {"networkInterfaceSet": []}
        found = {
            "networkInterfaceId": "eni-" + instance,
            "vpcId": "vpc-1",
            "subnetId": self.instances[instance]["subnet"],
            "privateIpAddress": self.instances[instance]["address"],
        }
        return {"networkInterfaceSet": [found]}

    def DescribeSubnets(self, parameters):
        return {"subnetSet": [{"cidrBlock": self.subnets[parameters["SubnetId.1"]]}]}

    def DescribeAddresses(self, parameters):
        thing = parameters["AllocationId.1"]
        held = {
            "networkInterfaceId": self.owner.get(thing),
            "associationId": self.association(thing),
        }
        return {"addressesSet": [held if thing in self.owner else {}]}

    def association(self, thing):
        return f"eipassoc-{thing}-{self.moves[thing]}"

    def move(self, thing, parameters, may_take):
        if thing in self.owner and may_take == "false":
            raise Refusal("Resource.AlreadyAssociated")
        self.moving[thing] = (parameters["NetworkInterfaceId"], 2)
        return {"return": "true"}

    def DisassociateAddress(self, parameters):
        for thing in self.owner:
            if self.association(thing) == parameters["AssociationId"]:
                self.moving[thing] = (None, 1)
                return {"return": "true"}
        raise Refusal("InvalidAssociationID.NotFound")

    def UnassignPrivateIpAddresses(self, parameters):
        if self.owner.get(parameters["PrivateIpAddress.1"]) != parameters["NetworkInterfaceId"]:
            raise Refusal("InvalidParameterValue")
        self.moving[parameters["PrivateIpAddress.1"]] = (None, 1)
        return {"return": "true"}

    def AssociateAddress(self, parameters):
        return self.move(
            parameters["AllocationId"], parameters, parameters.get("AllowReassociation")
        )

    def AssignPrivateIpAddresses(self, parameters):
        return self.move(
            parameters["PrivateIpAddress.1"], parameters, parameters.get("AllowReassignment")
        )
