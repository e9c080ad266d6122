blade = declare_dependency(dependencies: [proto])
