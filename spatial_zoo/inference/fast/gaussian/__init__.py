"""The joint Normal distribution of beta and the components, given hyperparameters and sites.

`latent_gaussian` holds the result, and there are two algebras that find it. `by_components` serves
any list of components. `by_equation` takes the models that it cannot: those with a lag process, and
those whose field is observed. `choice` says which one a model gets.
"""
