<%!
    def literal(value):
        return repr(value).replace("'", '"')
%>\
<% body = upgrades if upgrades else "pass" %>\
"""${message.replace("\\", "\\\\").replace('"', '\\"')}"""
% if "op." in body or not upgrades:

% endif
% if "sa." in body or not upgrades:
import sqlalchemy as sa
% endif
% if "op." in body or not upgrades:
from alembic import op
% endif
% if imports:
${imports}
% endif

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
