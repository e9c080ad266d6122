host = declare_dependency(dependencies: [vault])
