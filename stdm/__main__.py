from stdm.runner.cli import main

raise SystemExit(main())
