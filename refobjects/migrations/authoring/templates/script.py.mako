<%!
    def literal(value):
        return repr(value).replace("'", '"')
%>\
<% body = upgrades if upgrades else "pass" %>\
<% lines = imports.splitlines() if imports else [] %>\
<% standard = [line for line in lines if line.startswith("from datetime ")] %>\
"""${message.replace("\\", "\\\\").replace('"', '\\"')}"""
% for line in standard:

${line}
% endfor
% if "op." in body or not upgrades:

% endif
% if "sa." in body or not upgrades:
import sqlalchemy as sa
% endif
% if "op." in body or not upgrades:
from alembic import op
% endif
% for line in lines:
% if line not in standard:
${line}
% endif
% endfor

revision = ${literal(up_revision)}
down_revision = ${literal(down_revision)}
% if branch_labels:
branch_labels = ${literal(branch_labels)}
% endif
% if depends_on:
depends_on = ${literal(depends_on)}
% endif


def upgrade() -> None:
    ${body}
