"""``python -m relyap``."""

from relyap.cli import main

raise SystemExit(main())
