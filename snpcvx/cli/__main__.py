from snpcvx.cli import main

raise SystemExit(main())
