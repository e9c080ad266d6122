vault = declare_dependency(dependencies: [store])
