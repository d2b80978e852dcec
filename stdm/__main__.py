from stdm.runner.command.cli import main

raise SystemExit(main())
